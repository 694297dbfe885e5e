// The ranked table of locks. Its selection feeds the flame graph and the histograms.

const FIRST_ROWS = 10;

/** @type {[string, (lock: LockFigures) => string][]} */
const FIGURES = [
  ["Waiting now", (lock) => count(lock.kind === UNCLASSIFIED ? null : lock.waiters ?? null)],
  ["Acquired", (lock) => count(lock.acquisitions)],
  ["Waited", (lock) => about(lock.estimated) + count(lock.contentions)],
  ["Wasted spin", (lock) => duration(lock.wasted_spin_seconds)],
  ["Mean hold", (lock) => duration(lock.hold_seconds_mean)],
  ["Holder off CPU", (lock) => duration(lock.holder_offcpu_seconds)],
  ["Holder preempted", (lock) => count(lock.holder_preemptions)],
  ["Hand-off stalls", (lock) => count(lock.handoff_stalls)],
  ["Oldest wait", (lock) => atLeast(lock.longest_wait_is_lower_bound) + duration(lock.longest_wait_seconds)],
];

/** @param {Labels} labels */
function identity({ service, lock, kind }) {
  return JSON.stringify([service, lock, kind]);
}

/**
 * @param {Snapshot} snapshot
 * @param {View} view
 * @returns {LockFigures | undefined}
 */
function selectedLock({ locks }, view) {
  return (view.lock !== null && locks.find((lock) => identity(lock) === view.lock)) || locks[0];
}

/**
 * @param {Snapshot} snapshot
 * @param {View} view
 * @param {Choose} choose
 */
function drawLocks(snapshot, view, choose) {
  const selected = selectedLock(snapshot, view);
  const wanted = view.filter.toLowerCase();
  const locks = snapshot.locks.filter(({ service, lock, kind }) =>
    `${service} ${lock} ${kind}`.toLowerCase().includes(wanted));
  const total = sum(snapshot.locks.filter(({ kind }) => kind !== UNCLASSIFIED).map(secondsLost));
  const headings = ["Lock", "Kind", "Service", "Time lost", ...FIGURES.map(([heading]) => heading)];
  const rows = locks.slice(0, view.rows).map((lock) => {
    const row = lockRow(lock, total);
    row.classList.toggle("selected", lock === selected);
    row.addEventListener("click", () => choose({ lock: identity(lock), zoom: [] }));
    return row;
  });
  const rest = locks.length - view.rows;
  redraw("locks", selected && el("div.card",
    el("div.row",
      el("h2", "Locks"),
      el("span.muted", `worst first; ${UNKNOWN} is what lockd cannot see` +
        (locks.some((lock) => lock.estimated) ? `; ${about(true)} marks a lock whose figures are estimates` : "")),
      snapshot.locks.length > FIRST_ROWS && filterBox(view, choose),
    ),
    scroller("div.scroll", el("table",
      el("thead", el("tr", ...headings.map((heading) => el("th.caption", heading)))),
      el("tbody", ...rows),
    )),
    rest > 0 && control(el("button.link", `Show more of the other ${rest}`), "more",
      () => choose({ rows: view.rows * 5 })),
  ));
}

/**
 * @param {LockFigures} lock
 * @param {number} total The time lost to all locks.
 */
function lockRow(lock, total) {
  const name = titled(el("button.link.clipped", el("code", lock.lock)), lock.lock);
  name.dataset.key = identity(lock);
  const share = percent(secondsLost(lock), total);
  return el("tr",
    el("td", name),
    el("td.muted.clipped", lock.kind),
    titled(el("td.clipped", lock.service), lock.service),
    el("td",
      lock.kind !== UNCLASSIFIED &&
        titled(el("span.share", styled(el("span"), { width: share })), `${share} of all time lost`),
      el("span", lock.kind === UNCLASSIFIED ? duration(null) : about(lock.estimated) + duration(secondsLost(lock))),
    ),
    ...FIGURES.map(([, format]) => el("td", format(lock))),
  );
}

/**
 * @param {View} view
 * @param {Choose} choose
 */
function filterBox(view, choose) {
  const input = /** @type {HTMLInputElement} */ (el("input.end"));
  Object.assign(input, { type: "search", placeholder: "Filter", ariaLabel: "Filter", value: view.filter });
  input.dataset.key = "filter";
  input.addEventListener("input", () => choose({ filter: input.value }));
  return input;
}

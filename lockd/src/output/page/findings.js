// What to fix: the findings, and the threads of each deadlock.

const MOST_FINDINGS = 20;

/**
 * @param {Snapshot} snapshot
 * @param {View} view
 * @param {Choose} choose
 */
function drawFindings({ findings, locks, blind_spots = [], other_waits = [] }, view, choose) {
  const rest = findings.length - MOST_FINDINGS;
  redraw("findings",
    ...findings.slice(0, MOST_FINDINGS).map((found, rank) => findingCard(found, rank, view, choose)),
    rest > 0 && el("p.muted", `${rest} more are in the JSON report.`),
    findings.length + blind_spots.length === 0 && el("div.card.finding.none",
      el("h2.good", "Nothing to fix"),
      el("p.muted", locks.length > 0
        ? "No lock costs enough time to be worth a change."
        : "No thread waited for a lock that lockd knows."),
    ),
    blind_spots.length > 0 && el("div.card",
      el("h2", findings.length > 0 ? "What lockd could not see" : "Incomplete: no finding, but lockd could not see everything"),
      el("ul", ...blind_spots.map((spot) => el("li", `${spot.unseen} ${spot.advice}`))),
    ),
    other_waits.length > 0 && el("details.card",
      control(el("summary", "Other waits, which are not counted as time lost"), "other waits",
        () => { view.open.other = !view.open.other; }),
      ...other_waits.map(otherWait),
    ),
  );
  const details = byId("findings").querySelector("details:not(.finding)");
  details?.toggleAttribute("open", view.open.other ?? false);
}

/**
 * Whose stacks explain it. For some problems, earlier holders are not to blame.
 * @param {Finding} finding
 * @returns {View["side"]}
 */
function sideOf({ problem }) {
  return ["handoff_stalls", "stuck_lock", "spin_loop", "pool_leak"].includes(problem) ? "waiters" : "holders";
}

/** @param {OtherWait} wait */
function otherWait(wait) {
  return el("div.cycle",
    el("div", el("p", `${wait.service} slept for ${duration(wait.seconds)} at `, el("code", wait.name)), stackList(wait.sleeper, 3)),
    wait.waker.length > 0 && el("div", el("p", "woken by"), stackList(wait.waker, 3)),
  );
}

/**
 * @param {Finding} finding
 * @param {number} rank From zero. The worst starts open.
 * @param {View} view
 * @param {Choose} choose
 */
function findingCard(finding, rank, view, choose) {
  const key = finding.problem + identity(finding);
  const showLock = () => {
    choose({ lock: identity(finding), side: sideOf(finding), zoom: [] });
    byId("flame").scrollIntoView({ block: "nearest" });
  };
  const cpu = finding.service_cpu_seconds ? ` beside ${duration(finding.service_cpu_seconds)} of CPU time` : "";
  const heading = el("summary.row",
    el("h2", finding.title),
    el("span.muted", `${finding.kind} in ${finding.service}`),
    el("span.end", `${atLeast(finding.is_lower_bound)}${duration(finding.seconds_lost)} lost${cpu}`),
  );
  const card = /** @type {HTMLDetailsElement} */ (el("details.card.finding",
    control(heading, key, () => { view.open[key] = !card.open; }),
    el("div.body",
      el("div",
        el("ul", ...finding.evidence.map((sentence) => el("li", sentence))),
        control(el("button.link", "Show its stacks"), `stacks ${key}`, showLock),
      ),
      el("div.cure", el("p.caption", "Cure"), el("p", finding.cure)),
    ),
  ));
  card.open = view.open[key] ?? rank === 0;
  card.classList.toggle("urgent", ["deadlock", "stuck_lock", "pool_leak"].includes(finding.problem));
  return card;
}

/** @param {Snapshot} snapshot */
function drawDeadlocks({ deadlocks }) {
  redraw("deadlocks", ...deadlocks.slice(0, MOST_FINDINGS).map((deadlock) => el("div.card",
    el("div.row",
      el("h2.danger", "Deadlock"),
      el("span.muted", `in ${deadlock.service}, process ${deadlock.pid}, for ${atLeast(deadlock.is_lower_bound)}${period(deadlock.seconds)}`),
    ),
    el("div.cycle", ...deadlock.threads.map((member) => el("div",
      el("p",
        el("strong", taskName(member.thread)),
        " holds ", el("code", member.holds),
        " and waits for ", el("code.danger", member.waits_for),
      ),
      stackList(member.frames, 5),
    ))),
  )));
}

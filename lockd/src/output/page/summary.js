// The totals over all locks, and what they leave out.

/** The kind of a futex wait that may be no lock at all, such as an idle thread pool's. */
const UNCLASSIFIED = "unclassified";

/**
 * An older daemon's report has only the waits that have ended, and the spin of all.
 * @param {LockFigures} lock
 */
function secondsLost(lock) {
  return lock.waiting_seconds ?? Math.max(lock.wait_seconds, lock.spin_seconds ?? 0);
}

/** @param {Snapshot} snapshot */
function drawSummary({ locks, health }) {
  const classified = locks.filter((lock) => lock.kind !== UNCLASSIFIED);
  /**
   * @param {string} caption
   * @param {(lock: LockFigures) => ?number} read
   * @param {(value: ?number) => string} format
   */
  const tile = (caption, read, format) => {
    const known = classified.map(read).filter((value) => value !== null);
    const partial = known.some((value) => value > 0) && known.length < classified.length;
    const total = known.length === classified.length || partial ? sum(known) : null;
    const isEstimate = total !== null && classified.some((lock) => lock.estimated && read(lock));
    const text = (partial ? "≥ " : "") + about(isEstimate) + format(classified.length > 0 ? total : null);
    return el("div.card", el("dt.caption", caption), el("dd", text));
  };
  redraw("summary",
    el("dl.tiles",
      tile("Time lost waiting", secondsLost, duration),
      tile("Waiting now", (lock) => lock.waiters ?? null, count),
      tile("Spin wasted in stalls", (lock) => lock.wasted_spin_seconds, duration),
      tile("Holders preempted", (lock) => lock.holder_preemptions, count),
      tile("Acquisitions that waited", (lock) => lock.contentions, count),
      tile("Acquisitions", (lock) => lock.acquisitions, count),
    ),
    ...health.gaps.map((gap) => el("p.warning", gap)),
  );
}

// The JSON of /api/v1/locks, as far as the page reads it. Null is unknown, which is not zero.

/**
 * @typedef {{service: string, lock: string, kind: string}} Labels
 * @typedef {{name: string, tid: number}} Task
 * @typedef {{function: string, file: ?string, line: ?number, module: string, inlined: boolean, own: boolean}} Frame
 * @typedef {{seconds: number, frames: Frame[]}} Stack
 * @typedef {{sum_seconds: number, buckets: number[]}} Histogram
 * @typedef {{service: ?string, unseen: string, advice: string}} BlindSpot
 * @typedef {{service: string, name: string, seconds: number, sleeper: Frame[], waker: Frame[]}} OtherWait
 * @typedef {{waiter: Task, offset_seconds: number, seconds: number}} Spin
 */

/**
 * @typedef {Labels & {
 *   acquisitions: ?number, contentions: number, wait_seconds: number, spin_seconds: ?number,
 *   hold_seconds_mean: ?number, holder_preemptions: ?number, holder_offcpu_seconds: ?number,
 *   handoff_stalls: ?number, wasted_spin_seconds: ?number, longest_wait_seconds: number,
 *   longest_wait_is_lower_bound?: boolean, estimated?: boolean, waiting_seconds?: ?number, waiters?: ?number,
 *   wait_histogram: Histogram, hold_histogram: ?Histogram,
 *   holder_stacks: Stack[], waiter_stacks: Stack[],
 * }} LockFigures
 */

/**
 * @typedef {Labels & {
 *   problem: string, seconds_lost: number, is_lower_bound?: boolean, service_cpu_seconds?: ?number,
 *   title: string, evidence: string[], cure: string,
 * }} Finding
 */

/**
 * @typedef {Labels & {
 *   seconds_ago: number, seconds: number, cause: string, waiting_caused_seconds: number,
 *   holder: Task, frames: Frame[], replaced_by: ?Task, spins: Spin[],
 * }} Stall
 */

/**
 * @typedef {{thread: Task, holds: string, waits_for: string, frames: Frame[]}} Deadlocked
 * @typedef {{service: string, pid: number, seconds: number, is_lower_bound?: boolean, threads: Deadlocked[]}} Deadlock
 */

/**
 * @typedef {{
 *   version: number, uptime_seconds: number,
 *   locks: LockFigures[], findings: Finding[], stalls: Stall[], deadlocks: Deadlock[],
 *   blind_spots?: BlindSpot[], other_waits?: OtherWait[], services?: ServiceTime[],
 *   health: {
 *     processes_watched: number, gaps: string[],
 *   },
 * }} Snapshot
 */

/**
 * What the reader has chosen. It outlasts a refresh.
 * @typedef {object} View
 * @property {?string} service The one that is shown; null for all.
 * @property {number} services How many are listed.
 * @property {?string} lock The identity of the selected lock; null for the worst.
 * @property {?string} stall Likewise.
 * @property {"holders" | "waiters"} side
 * @property {boolean} allFrames Whether the flame graph has the runtime's frames too.
 * @property {string[]} zoom The functions from the flame graph's root to its widest frame.
 * @property {Record<string, boolean>} open The findings that were opened or closed.
 * @property {string} filter
 * @property {number} rows How many locks are listed.
 * @property {boolean} paused
 */

/** @typedef {(change: Partial<View>) => void} Choose */

/**
 * @typedef {{
 *   service: string, running_seconds: number, queued_seconds: number, lock_seconds: number, pool_seconds: number,
 *   io_seconds: number, unexplained_seconds: number, rest_seconds: number,
 * }} ServiceTime
 */

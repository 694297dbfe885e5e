// Numbers and names for people, written as in the terminal.

const UNKNOWN = "–";

/**
 * Three digits. Each of `units` is a thousand of the one before.
 * @param {number} value
 * @param {string[]} units
 */
function scaled(value, units) {
  let unit = 0;
  for (; value >= 999.5 && unit + 1 < units.length; unit++) value /= 1000;
  return value.toFixed(value < 9.995 ? 2 : value < 99.95 ? 1 : 0) + units[unit];
}

/** @param {?number} seconds */
function duration(seconds) {
  if (seconds === null) return UNKNOWN;
  return seconds === 0 ? "0" : scaled(seconds * 1e9, [" ns", " µs", " ms", " s"]);
}

/**
 * What goes before a figure that may be a lower bound.
 * @param {boolean | undefined} isLowerBound
 */
function atLeast(isLowerBound) {
  return isLowerBound ? "at least " : "";
}

/** @param {boolean} [isEstimate] */
function about(isEstimate) {
  return isEstimate ? "~" : "";
}

/**
 * A round time, for an axis.
 * @param {number} seconds
 */
function tick(seconds) {
  return duration(seconds).replace(/\.0+ |(\.\d)0 /, "$1 ");
}

/**
 * A stretch of wall-clock time, which can run to days.
 * @param {number} seconds
 */
function period(seconds) {
  if (seconds < 120) return duration(seconds);
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/** @param {?number} events */
function count(events) {
  if (events === null) return UNKNOWN;
  return events < 10000 ? String(events) : scaled(events, ["", "k", "M", "G", "T"]);
}

/**
 * @param {number} part
 * @param {number} whole
 */
function percent(part, whole) {
  return `${(whole > 0 ? (100 * part) / whole : 0).toFixed(1)}%`;
}

/** @param {number[]} values */
function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/** @param {Task} task */
function taskName(task) {
  return `${task.name} (${task.tid})`;
}

/**
 * The file's name and the line, or else the module.
 * @param {Frame} frame
 */
function place(frame) {
  if (frame.file === null) return frame.module;
  return frame.file.split("/").pop() + (frame.line === null ? "" : `:${frame.line}`);
}

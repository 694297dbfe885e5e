// How the time of each service's threads divides.

/** @type {[keyof ServiceTime, string][]} */
const STATES = [
  ["running_seconds", "running"],
  ["queued_seconds", "queued for a CPU"],
  ["lock_seconds", "locks"],
  ["pool_seconds", "pools"],
  ["io_seconds", "I/O"],
  ["unexplained_seconds", "unexplained"],
  ["rest_seconds", "rest"],
];

/**
 * @param {Snapshot} snapshot
 * @param {View} view
 */
function drawTime({ services = [] }, view) {
  redraw("time", services.length > 0 && el("div.card",
    el("h2", "Where threads spend their time"),
    ...services.slice(0, view.services).map(timeLine),
  ));
}

/** @param {ServiceTime} service */
function timeLine(service) {
  const all = sum(STATES.map(([key]) => Number(service[key])));
  const shares = STATES
    .map(([key, name]) => ({ key, name, percent: 100 * Number(service[key]) / all }))
    .filter(({ percent }) => percent >= 0.5);
  const parts = shares.map(({ key, name, percent }) => {
    const part = titled(el(`span.${key}`), name);
    part.style.flexGrow = String(percent);
    return part;
  });
  return el("div.division",
    titled(el("span.clipped", service.service), service.service),
    el("div.parts", ...parts),
    el("span.muted", shares.map(({ name, percent }) => `${percent.toFixed(0)}% ${name}`).join(", ")),
  );
}

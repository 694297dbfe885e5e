// The services, worst first. Choosing one leaves the others out of the rest of the page.

const FIRST_SERVICES = 5;

/** @typedef {{name: string, lost: number, findings: number, blindSpots: number, worst: ?string}} Service */

/**
 * @param {Snapshot} snapshot
 * @returns {Service[]}
 */
function servicesOf({ locks, findings, blind_spots = [] }) {
  /** @type {Map<string, Service>} */
  const services = new Map();
  /** @param {string} name */
  const named = (name) => {
    const service = services.get(name) ?? { name, lost: 0, findings: 0, blindSpots: 0, worst: null };
    services.set(name, service);
    return service;
  };
  for (const lock of locks.filter(({ kind }) => kind !== UNCLASSIFIED)) {
    const service = named(lock.service);
    service.lost += secondsLost(lock);
    service.worst ??= lock.lock;
  }
  for (const { service } of findings) named(service).findings += 1;
  for (const { service } of blind_spots) if (service) named(service).blindSpots += 1;
  return [...services.values()].sort((a, b) => Math.sign(b.findings) - Math.sign(a.findings) || b.lost - a.lost);
}

/**
 * @param {Snapshot} snapshot
 * @param {?string} name
 * @returns {Snapshot}
 */
function onlyService(snapshot, name) {
  if (name === null) return snapshot;
  /** @type {<T extends {service: ?string}>(items?: T[]) => T[]} */
  const only = (items = []) => items.filter(({ service }) => (service ?? name) === name);
  const { locks, findings, stalls, deadlocks, blind_spots, other_waits, services } = snapshot;
  return {
    ...snapshot,
    locks: only(locks), findings: only(findings), stalls: only(stalls), deadlocks: only(deadlocks),
    blind_spots: only(blind_spots), other_waits: only(other_waits), services: only(services),
  };
}

/**
 * @param {Snapshot} snapshot
 * @param {View} view
 * @param {Choose} choose
 */
function drawServices(snapshot, view, choose) {
  const services = servicesOf(snapshot);
  /** @param {?string} service */
  const show = (service) => choose({ service, lock: null, stall: null, zoom: [] });
  const shown = services.filter(({ name }, rank) => rank < view.services || name === view.service);
  const rows = shown.map(({ name, lost, findings, blindSpots, worst }) => {
    const button = titled(el("button.link.clipped", name), name);
    button.dataset.key = name;
    const row = el(name === view.service ? "tr.selected" : "tr",
      el("td", button),
      el("td.clipped", worst === null ? UNKNOWN : el("code", worst)),
      el("td", findings > 0 ? `${findings} to fix` : blindSpots > 0 ? "incomplete" : "no finding"),
      el("td", duration(worst === null ? null : lost)),
    );
    row.addEventListener("click", () => show(name === view.service ? null : name));
    return row;
  });
  const rest = services.length - shown.length;
  redraw("services", (services.length > 1 || view.service !== null) && el("div.card",
    el("div.row",
      el("h2", "Services"),
      view.service === null
        ? el("span.muted", "choose one to see it alone")
        : control(el("button.link", "Show all services"), "all", () => show(null)),
    ),
    scroller("div.scroll", el("table",
      el("thead", el("tr", ...["Service", "Worst lock", "Verdict", "Time lost"].map((text) => el("th.caption", text)))),
      el("tbody", ...rows),
    )),
    rest > 0 && control(el("button.link", `Show more of the other ${rest}`), "more",
      () => choose({ services: view.services * 8 })),
  ));
}

// Holds the snapshot and the reader's choices, and keeps a served page fresh.

const REFRESH_MS = 2000;

/** @type {View} */
const view = {
  service: null,
  services: FIRST_SERVICES,
  lock: null,
  stall: null,
  side: "holders",
  allFrames: false,
  zoom: [],
  open: {},
  filter: "",
  rows: FIRST_ROWS,
  paused: false,
};
let current = parseSnapshot(byId("snapshot").textContent ?? "");
const live = current === null;
let pointerIsDown = false;
let isFirstDraw = true;

/** @type {Choose} */
function choose(change) {
  Object.assign(view, change);
  draw();
}

function draw() {
  if (current === null) return;
  if (isFirstDraw && current.findings.length > 0) view.side = sideOf(current.findings[0]);
  isFirstDraw = false;
  const state = !live ? "Saved report" : view.paused ? "Paused" : "Live";
  const processes = current.health.processes_watched;
  redraw("status",
    el(live && !view.paused ? "span.good" : "span", state),
    el("span.muted",
      live && ` · ${processes} ${processes === 1 ? "process" : "processes"}`,
      ` · watched for ${period(current.uptime_seconds)}`),
  );
  if (live) drawActions();
  const shown = onlyService(current, view.service);
  drawSummary(shown);
  drawServices(current, view, choose);
  drawTime(shown, view);
  drawFindings(shown, view, choose);
  drawDeadlocks(shown);
  drawStalls(shown, view, choose);
  drawLocks(shown, view, choose);
  drawFlame(selectedLock(shown, view), view, choose);
  drawHistograms(selectedLock(shown, view));
}

function drawActions() {
  const { side, paused } = view;
  const downloads = [
    ["pprof", `debug/pprof/contention?side=${side}`, `lockd-${side}.pb.gz`],
    ["Folded", `debug/folded?side=${side}`, `lockd-${side}.folded`],
    ["SVG", `debug/flamegraph.svg?side=${side}`, `lockd-${side}.svg`],
    ["JSON", "api/v1/locks", "lockd.json"],
  ].map(([label, route, name]) => control(
    titled(el("button", `↓ ${label}`), `Save ${name}`), label, () => download(route, name).catch(showFailure),
  ));
  const pause = control(el("button", "Pause"), "pause", () => choose({ paused: !paused }), paused);
  redraw("actions", ...downloads, pause);
}

/** @param {unknown} error */
function showFailure(error) {
  const reason = error instanceof Error ? error.message : String(error);
  redraw("status", el("span.danger", `No answer from the daemon (${plain(reason)}). Retrying.`));
  document.querySelector("main")?.classList.add("stale");
}

/** A redraw would swallow a click that has begun, or drop text that is being copied. */
function mayRefresh() {
  const selecting = getSelection()?.isCollapsed === false;
  return current === null || !(view.paused || document.hidden || pointerIsDown || selecting);
}

async function refresh() {
  const start = performance.now();
  try {
    const snapshot = mayRefresh() && await fetchSnapshot();
    if (snapshot && mayRefresh()) {
      current = snapshot;
      document.querySelector("main")?.classList.remove("stale");
      draw();
    }
  } catch (error) {
    showFailure(error);
  }
  // A daemon that is slow to answer is asked less often.
  setTimeout(refresh, Math.min(Math.max(REFRESH_MS, 4 * (performance.now() - start)), 5 * REFRESH_MS));
}

for (const type of ["pointerdown", "pointerup", "pointercancel", "contextmenu"]) {
  addEventListener(type, () => { pointerIsDown = type === "pointerdown"; });
}
if (live) refresh();
else draw();

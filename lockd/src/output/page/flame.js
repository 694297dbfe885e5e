// The selected lock's stacks as a flame graph, callers above callees. A click zooms.

/**
 * @typedef {object} Call
 * @property {string[]} path The functions from the root to here.
 * @property {?Frame} frame From the heaviest stack through here. The root has none.
 * @property {number} seconds
 * @property {Map<string, Call>} callees
 */

const ROW_PIXELS = 22;
/** Narrower frames show only after a zoom. */
const NARROWEST = 0.002;

const SIDES = /** @type {const} */ ({
  holders: { label: "Holders", meaning: "by the waiting they caused", hue: 4 },
  waiters: { label: "Waiters", meaning: "by the time they waited", hue: 196 },
});

/**
 * @param {LockFigures | undefined} lock
 * @param {View} view
 * @param {Choose} choose
 */
function drawFlame(lock, view, choose) {
  if (!lock) return redraw("flame");
  const stacks = view.side === "holders" ? lock.holder_stacks : lock.waiter_stacks;
  const sides = /** @type {View["side"][]} */ (Object.keys(SIDES)).map((side) =>
    control(el("button", SIDES[side].label), side, () => choose({ side, zoom: [] }), side === view.side));
  const allFrames = control(el("button", "All frames"), "all frames",
    () => choose({ allFrames: !view.allFrames, zoom: [] }), view.allFrames);
  const shown = view.allFrames ? stacks : stacks.map((stack) => ({ ...stack, frames: keyFrames(stack.frames) }));
  redraw("flame", el("div.card",
    el("div.row",
      el("h2", `${SIDES[view.side].label} of ${lock.lock} (${lock.kind})`),
      el("span.muted", SIDES[view.side].meaning),
      el("div.choices.end", ...sides, allFrames),
    ),
    stacks.length > 0
      ? scroller("div.flame-view", flameGraph(callTree(shown), view, choose))
      : el("p.muted", secondsLost(lock) > 0 ? "No stacks were taken." : "No thread has waited for it."),
  ));
}

/** @param {Stack[]} stacks Heaviest first. */
function callTree(stacks) {
  /** @type {Call} */
  const root = { path: [], frame: null, seconds: 0, callees: new Map() };
  for (const { seconds, frames } of stacks) {
    let call = root;
    root.seconds += seconds;
    for (const frame of [...frames].reverse()) {
      const callee = call.callees.get(frame.function) ??
        { path: [...call.path, frame.function], frame, seconds: 0, callees: new Map() };
      call.callees.set(frame.function, callee);
      callee.seconds += seconds;
      call = callee;
    }
  }
  return root;
}

/**
 * @param {Call} root
 * @param {View} view
 * @param {Choose} choose
 */
function flameGraph(root, view, choose) {
  const graph = el("div.flame");
  let depth = 0;
  /**
   * @param {Call} call
   * @param {number} left As a share of the graph's width, like `width`.
   * @param {number} width
   */
  const add = (call, left, width) => {
    const level = call.path.length;
    const zoomed = call.callees.get(view.zoom[level]);
    const box = frameBox(call, root.seconds, SIDES[view.side].hue);
    box.classList.toggle("ancestor", level === 0 || zoomed !== undefined);
    styled(box, { top: `${level * ROW_PIXELS}px`, left: `${left * 100}%`, width: `${width * 100}%` });
    graph.append(control(box, JSON.stringify(call.path), () => choose({ zoom: call.path })));
    depth = Math.max(depth, level + 1);
    if (zoomed) return add(zoomed, 0, 1);
    // By name, so that frames keep their places as their weights change.
    for (const [, callee] of [...call.callees].sort(([a], [b]) => (a < b ? -1 : 1))) {
      const share = (width * callee.seconds) / call.seconds;
      if (share >= NARROWEST) add(callee, left, share);
      left += share;
    }
  };
  view.zoom = existing(root, view.zoom);
  add(root, 0, 1);
  return styled(graph, { height: `${depth * ROW_PIXELS}px` });
}

/**
 * As much of `path` as the tree has.
 * @param {Call} call
 * @param {string[]} path
 * @returns {string[]}
 */
function existing(call, path) {
  const callee = call.callees.get(path[call.path.length]);
  return callee ? existing(callee, path) : call.path;
}

/**
 * @param {Call} call
 * @param {number} total
 * @param {number} hue Where the side's range of colours starts.
 */
function frameBox({ frame, seconds }, total, hue) {
  const weight = `${duration(seconds)}, ${percent(seconds, total)}`;
  if (frame === null) return titled(el("button.frame.clipped", `all: ${duration(seconds)}`), "Zoom out");
  const box = el("button.frame.clipped", frame.function);
  box.classList.toggle("inlined", frame.inlined);
  box.classList.toggle("runtime", !frame.own);
  const shade = [...frame.function].reduce((hash, letter) => (hash * 31 + letter.charCodeAt(0)) % 29, 0);
  const where = place(frame) + (frame.inlined ? ", inlined" : "");
  return titled(styled(box, { "--hue": String(hue + shade) }), `${frame.function}\n${where}\n${weight}`);
}

// The frames of a stack that tell a reader where to look.

/**
 * The program's own frames, after the one that the innermost of them called. If it has none, all.
 * @param {Frame[]} frames Innermost first.
 */
function keyFrames(frames) {
  const first = frames.findIndex((frame) => frame.own);
  return frames.filter((frame, index) => first < 0 || index === first - 1 || frame.own);
}

/**
 * @param {Frame[]} frames
 * @param {number} depth
 */
function stackList(frames, depth) {
  return el("ol.stack", ...keyFrames(frames).slice(0, depth).map((frame) => el("li",
    titled(el(frame.own ? "code.clipped" : "code.clipped.muted", frame.function), frame.function),
    titled(el("code.muted.clipped.place", place(frame)), frame.file ?? frame.module),
  )));
}

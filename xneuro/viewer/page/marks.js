// Drawing all that is not a trace: the time axis, stages, events, spikes, and the overview.

import { formatTime, timeTicks } from "./format.js";

/** @typedef {import("./client.js").Marks} Marks */
/** @typedef {import("./client.js").Scores} Scores */

export const INK = "#1f3552";
export const MUTED = "#667382";
export const ACCENT = "#d1462f";
export const GAP_COLOUR = "#f9dcb8";
export const AXIS_HEIGHT = 20;
const ROW_COLOURS = ["#d1462f", "#2b8a3e", "#1971c2", "#9c36b5", "#0c8599", "#e8590c", "#a61e4d"];
const STAGE_ORDER = ["wake", "REM", "N1", "N2", "N3", "N4"];

/** @type {Record<string, string>} */
const STAGE_COLOURS = {
  wake: "#e9a820",
  REM: "#d1462f",
  N1: "#74c0e8",
  N2: "#3d8bd4",
  N3: "#27519e",
  N4: "#1b2f6b",
};

/** A cleared canvas with a time axis between `left` and `right`. Lengths are in CSS pixels. */
export class Sheet {
  /** @param {HTMLCanvasElement} canvas @param {number} start @param {number} stop
   * @param {{left: number, right: number}} margins */
  constructor(canvas, start, stop, margins) {
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    this.start = start;
    this.stop = stop;
    this.left = margins.left;
    this.right = Math.max(this.width - margins.right, this.left + 1);
    canvas.width = Math.round(this.width * devicePixelRatio);
    canvas.height = Math.round(this.height * devicePixelRatio);
    this.pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "11px system-ui, sans-serif";
    this.pen.textBaseline = "middle";
  }

  /** @param {number} time */
  x(time) {
    return this.left + ((time - this.start) / (this.stop - this.start)) * (this.right - this.left);
  }

  /** @param {number} x */
  time(x) {
    return this.start + ((x - this.left) / (this.right - this.left)) * (this.stop - this.start);
  }

  /** Fill the part of an interval that is in view, at least one pixel wide.
   * @param {number[]} interval @param {number} top @param {number} height @param {string} colour */
  bar([start, stop], top, height, colour) {
    if (stop < this.start || start > this.stop) return;
    const left = Math.floor(Math.max(this.x(start), this.left));
    const right = Math.floor(Math.min(this.x(stop), this.right));
    this.pen.fillStyle = colour;
    this.pen.fillRect(left, top, Math.max(right - left, 1), height);
  }

  /** Write text. If it is wider than `room`, its middle is left out.
   * @param {string} text @param {number} x @param {number} y @param {string} colour
   * @param {CanvasTextAlign} align */
  write(text, x, y, colour, align = "left", room = Infinity) {
    let shown = text;
    for (let kept = text.length >> 1; this.pen.measureText(shown).width > room; kept--) {
      if (kept < 2) return;
      shown = `${text.slice(0, kept)}…${text.slice(-kept)}`;
    }
    this.pen.fillStyle = colour;
    this.pen.textAlign = align;
    this.pen.fillText(shown, x, y);
  }

  /** Write the name of a row in the left margin.
   * @param {string} name @param {number} y @param {string} colour */
  label(name, y, colour) {
    this.write(name, this.left - 8, y, colour, "right", this.left - 12);
  }
}

/** The colour of a row of events or spikes. @param {number} index */
export function rowColour(index) {
  return ROW_COLOURS[index % ROW_COLOURS.length];
}

/** @param {Sheet} sheet @param {number | null} wallZero */
export function drawTimeAxis(sheet, wallZero) {
  const bottom = sheet.height - AXIS_HEIGHT;
  const count = (sheet.right - sheet.left) / 95;
  const { step, times } = timeTicks(sheet.start, sheet.stop, count, wallZero);
  for (const time of times) {
    sheet.bar([time, time], 0, bottom + 4, "#e4e8ed");
    sheet.write(formatTime(time, step, wallZero), sheet.x(time), bottom + 12, MUTED, "center");
  }
  sheet.bar([sheet.start, sheet.stop], bottom, 1, "#c5ccd5");
}

/** Draw the stages as a coloured band with their names.
 * @param {Sheet} sheet @param {Scores} scores @param {number} height */
export function drawStageBand(sheet, scores, height) {
  sheet.label("stage", height / 2, MUTED);
  for (const [start, stop, stage] of scores.bouts) {
    if (stop <= sheet.start || start >= sheet.stop) continue;
    sheet.bar([start, stop], 1, height - 3, STAGE_COLOURS[stage] ?? "#a9b1ba");
    const left = Math.max(sheet.x(start), sheet.left);
    const room = Math.min(sheet.x(stop), sheet.right) - left - 8;
    const colour = stage === "wake" || stage === "N1" ? INK : "white";
    if (sheet.pen.measureText(stage).width < room) sheet.write(stage, left + 5, height / 2, colour);
  }
}

/** Draw a row of events or spikes. A text is written where there is room before the next mark.
 * @param {Sheet} sheet @param {Marks} marks @param {number} top @param {number} height
 * @param {string} colour */
export function drawMarks(sheet, marks, top, height, colour) {
  for (const bar of marks.bars) sheet.bar(bar, top, height, `${colour}40`);
  for (const [i, time] of marks.ticks.entries()) {
    sheet.bar([time, time], top, height, colour);
    if (!marks.texts[i] || height < 9) continue;
    const left = Math.max(sheet.x(time), sheet.left) + 4;
    const next = Math.min(sheet.x(marks.ticks[i + 1] ?? sheet.stop), sheet.right);
    sheet.write(marks.texts[i], left, top + height / 2 + 1, colour, "left", next - left - 2);
  }
}

/** @param {Sheet} sheet @param {Scores} scores @param {number} height */
export function drawHypnogram(sheet, scores, height) {
  const hasN4 = scores.bouts.some((bout) => bout[2] === "N4");
  const stages = hasN4 ? STAGE_ORDER : STAGE_ORDER.slice(0, -1);
  const step = height / stages.length;
  const thickness = Math.min(step - 2, 10);
  let previous = -1;
  for (const [start, stop, stage] of scores.bouts) {
    const level = stages.indexOf(stage);
    if (level < 0) sheet.bar([start, stop], 2, height, "#a9b1ba30");
    if (level >= 0 && previous >= 0) {
      const top = 2 + (Math.min(level, previous) + 0.5) * step;
      sheet.bar([start, start], top, Math.abs(level - previous) * step, "#a9b1ba70");
    }
    const barTop = 2 + (level + 0.5) * step - thickness / 2;
    if (level >= 0) sheet.bar([start, stop], barTop, thickness, STAGE_COLOURS[stage]);
    previous = level;
  }
  sheet.pen.save();
  if (step < 12) sheet.pen.font = "9px system-ui, sans-serif";
  for (const [level, stage] of stages.entries()) sheet.label(stage, 3 + (level + 0.5) * step, MUTED);
  sheet.pen.restore();
}

/** Draw the whole recording with its hypnogram, events and gaps, and frame the current view.
 * @param {Sheet} sheet @param {import("./client.js").Contents} contents
 * @param {Record<number, Marks>} rows @param {import("./state.js").State} state */
export function drawOverview(sheet, contents, rows, state) {
  const bottom = sheet.height - AXIS_HEIGHT;
  const eventsTop = contents.scores ? bottom - 9 : 6;
  sheet.bar([sheet.start, sheet.stop], 0, bottom, "white");
  drawTimeAxis(sheet, state.wall ? contents.wallZero : null);
  for (const [key, marks] of Object.entries(rows)) {
    if (contents.rows[Number(key)].kind !== "gap") continue;
    for (const bar of marks.bars) sheet.bar(bar, 0, bottom, GAP_COLOUR);
    for (const time of marks.ticks) sheet.bar([time, time], 0, bottom, GAP_COLOUR);
  }
  const events = state.rows.filter((index) => contents.rows[index].kind === "event" && rows[index]);
  const space = bottom - eventsTop - 2;
  const height = Math.max(space / events.length, 4);
  for (const [position, index] of events.entries()) {
    const top = eventsTop + (position * (space - height)) / Math.max(events.length - 1, 1);
    drawMarks(sheet, { ...rows[index], texts: [] }, top, height, rowColour(index));
  }
  if (contents.scores) drawHypnogram(sheet, contents.scores, eventsTop - 4);
  else sheet.label("overview", bottom / 2, MUTED);

  const stop = state.start + state.duration;
  sheet.bar([state.start, stop], 0, bottom, "#1f355226");
  for (const edge of [state.start, stop]) sheet.bar([edge, edge], 0, bottom + 3, INK);
}

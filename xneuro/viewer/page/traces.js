// Drawing one view: stages, then rows of events and spikes, then the stacked traces.

import { formatValue, roundDown, significant } from "./format.js";
import { ACCENT, AXIS_HEIGHT, GAP_COLOUR, INK, MUTED } from "./marks.js";
import { drawHypnogram, drawMarks, drawStageBand, drawTimeAxis, rowColour } from "./marks.js";
import { PixelLayer } from "./pixels.js";

/** @typedef {import("./marks.js").Sheet} Canvas */
/** @typedef {import("./client.js").Line} Line */
/** @typedef {import("./viewer.js").Viewer} View */
/** @typedef {{index: number, top: number, height: number}} Lane Where one trace is drawn. */

const FILLED_COLOUR = "#e5dbff";
const CODE_COLOUR = "#2b7a4b";
const SAMPLED_COLOUR = "#8d99a8";
const STAGE_HEIGHT = 20;
const GROUP_HEIGHT = 15;
const LABEL_HEIGHT = 10;
const MOST_EVENT_LINES = 30;

/** Draw the view, and return where its traces are. @param {Canvas} sheet @param {View} view */
export function drawView(sheet, view) {
  const { contents, state } = view;
  const bottom = sheet.height - AXIS_HEIGHT;
  drawTimeAxis(sheet, state.wall ? contents.wallZero : null);
  let top = 2;
  if (contents.scores && !state.traces.length) {
    top = bottom * 0.7;
    drawHypnogram(sheet, contents.scores, top - 4);
  } else if (contents.scores) {
    drawStageBand(sheet, contents.scores, STAGE_HEIGHT);
    top = STAGE_HEIGHT;
  }
  top = drawRows(sheet, view, top, bottom);

  const lanes = placeLanes(sheet, view, top + 2, bottom - 2);
  for (const lane of lanes) shadeLane(sheet, view, lane);
  sheet.pen.save();
  sheet.pen.beginPath();
  sheet.pen.rect(sheet.left, top, sheet.right - sheet.left, bottom - top);
  sheet.pen.clip();
  const layer = new PixelLayer(sheet.pen);
  for (const lane of lanes) drawLane(sheet, layer, view, lane);
  layer.show();
  sheet.pen.restore();
  labelLanes(sheet, view, lanes);
  if (view.cursor !== null) sheet.bar([view.cursor, view.cursor], 0, bottom, ACCENT);
  return lanes;
}

/** Draw the rows of events and spikes, and return where they end.
 * @param {Canvas} sheet @param {View} view @param {number} top @param {number} bottom */
function drawRows(sheet, { contents, state, data }, top, bottom) {
  const room = (bottom - top) * (state.traces.length ? 0.42 : 1);
  const height = Math.min(room / state.rows.length, state.traces.length ? 15 : 30);
  const labelEvery = Math.ceil(LABEL_HEIGHT / height);
  for (const [position, index] of state.rows.entries()) {
    const row = contents.rows[index];
    const marks = data.rows[index];
    const colour = rowColour(index);
    if (position % labelEvery === 0) sheet.label(row.name, top + height / 2, colour);
    if (marks) drawMarks(sheet, marks, top + 1, Math.max(height - 2, 1), colour);
    if (marks && row.kind === "event" && marks.ticks.length <= MOST_EVENT_LINES) {
      for (const time of marks.ticks) sheet.bar([time, time], top, bottom - top, `${colour}55`);
    }
    top += height;
  }
  return top;
}

/** Divide the height among the traces, and write a heading above each group.
 * @param {Canvas} sheet @param {View} view @param {number} top @param {number} bottom */
function placeLanes(sheet, { contents, state }, top, bottom) {
  const groups = new Set(state.traces.map((index) => contents.traces[index].group));
  const hasHeadings = groups.size > 1 && groups.size * GROUP_HEIGHT < (bottom - top) / 3;
  const headingHeight = hasHeadings ? GROUP_HEIGHT : 0;
  const height = (bottom - top - groups.size * headingHeight) / state.traces.length;

  /** @type {Lane[]} */
  const lanes = [];
  for (const index of state.traces) {
    const { group, rate } = contents.traces[index];
    if (groups.delete(group) && hasHeadings) {
      sheet.pen.fillStyle = "#f1f4f7";
      sheet.pen.fillRect(0, top + 1, sheet.width, headingHeight - 1);
      sheet.write(`${group} · ${significant(rate, 5)} Hz`, 6, top + headingHeight / 2 + 1, MUTED);
      top += headingHeight;
    }
    lanes.push({ index, top, height });
    top += height;
  }
  return lanes;
}

/** Shade the gaps and the filled samples of one trace.
 * @param {Canvas} sheet @param {View} view @param {Lane} lane */
function shadeLane(sheet, { contents, data }, { index, top, height }) {
  const { group } = contents.traces[index];
  const gapRow = contents.rows.findIndex((row) => row.kind === "gap" && row.group === group);
  const gaps = data.rows[gapRow];
  for (const bar of gaps?.bars ?? []) sheet.bar(bar, top, height + 1, GAP_COLOUR);
  for (const time of gaps?.ticks ?? []) sheet.bar([time, time], top, height + 1, GAP_COLOUR);
  for (const line of data.lines.get(index) ?? []) {
    for (const interval of line.filled) sheet.bar(interval, top, height + 1, FILLED_COLOUR);
  }
}

/** @param {Canvas} sheet @param {PixelLayer} layer @param {View} view @param {Lane} lane */
function drawLane(sheet, layer, { contents, state, data, summaries }, { index, top, height }) {
  const trace = contents.traces[index];
  const summary = summaries.get(index);
  if (!summary) return;

  // Codes and angles fill their row, whatever the gain.
  let centre = (summary.low + summary.high) / 2;
  let rowValue = (summary.high - summary.low) / 0.75 || 1;
  const scale = state.scales.get(index);
  if (scale) {
    centre = summary.middle;
    rowValue = scale / state.gain;
  }
  /** A huge value is drawn just off the canvas. @param {number} value */
  function toY(value) {
    const y = top + height / 2 - ((value - centre) / rowValue) * height;
    return Math.min(Math.max(y, -10), sheet.height + 10);
  }

  const colour = trace.role === "code" ? CODE_COLOUR : INK;
  sheet.pen.strokeStyle = colour;
  sheet.pen.lineWidth = height < 25 ? 0.7 : 1;
  sheet.pen.lineJoin = "bevel";
  for (const line of data.lines.get(index) ?? []) {
    layer.setColour(line.mode === "sampled" ? SAMPLED_COLOUR : colour);
    if (line.mode === "samples") drawSamples(sheet, line, trace, toY);
    else drawExtremes(sheet, layer, line, toY);
  }
}

/** Join the samples. A code moves in steps, and an angle is broken where it wraps.
 * @param {Canvas} sheet @param {Line} line @param {import("./client.js").Trace} trace
 * @param {(value: number) => number} toY */
function drawSamples(sheet, { times, values }, trace, toY) {
  const { pen } = sheet;
  const largestStep = trace.period ? trace.period / 2 : Infinity;
  const showDots = sheet.x(sheet.start + 1 / trace.rate) - sheet.left > 12;
  pen.fillStyle = pen.strokeStyle;
  pen.beginPath();
  for (let i = 0; i < times.length; i++) {
    if (Number.isNaN(values[i])) continue;
    const x = sheet.x(times[i]);
    const y = toY(values[i]);
    const joined = Math.abs(values[i] - values[i - 1]) <= largestStep;
    if (joined && trace.role === "code") pen.lineTo(x, toY(values[i - 1]));
    if (joined) pen.lineTo(x, y);
    else pen.moveTo(x, y);
    const isAlone = !joined && Number.isNaN(values[i + 1] ?? NaN);
    if (showDots || isAlone) pen.fillRect(x - 1, y - 1, 2.5, 2.5);
  }
  pen.stroke();
}

/** Fill each column from its minimum to its maximum.
 * @param {Canvas} sheet @param {PixelLayer} layer @param {Line} line
 * @param {(value: number) => number} toY */
function drawExtremes(sheet, layer, { mode, times, values }, toY) {
  const halfLine = sheet.pen.lineWidth / 2;
  const width = sheet.x(times[2]) - sheet.x(times[0]);
  const isSampled = mode === "sampled";
  const painted = isSampled ? 0.75 * width : width;
  // Skip a line that is out of view, as the old data is just after a page turn.
  const firstLeft = sheet.x(times[0]) - width / 2;
  const lastRight = sheet.x(times[times.length - 1]) + width / 2;
  if (lastRight < sheet.left + 0.5 || firstLeft > sheet.right - 0.5) return;

  const strokes = new Float64Array((3 * times.length) / 2);
  let count = 0;
  for (let i = 0; i < times.length; i += 2) {
    let low = values[i];
    let high = values[i + 1];
    if (Number.isNaN(low + high)) continue;
    // Reach to the column before, so that a steep line stays unbroken.
    if (!isSampled && values[i - 1] < low) low = values[i - 1];
    if (!isSampled && values[i - 2] > high) high = values[i - 2];
    strokes[count++] = sheet.x(times[i]) - width / 2;
    strokes[count++] = toY(high) - halfLine;
    strokes[count++] = toY(low) + halfLine;
  }
  layer.paint(strokes.subarray(0, count), painted);
}

/** Write the names on the left. On the right, draw a scale bar wherever the scale changes.
 * @param {Canvas} sheet @param {View} view @param {Lane[]} lanes */
function labelLanes(sheet, { contents, state, data, summaries }, lanes) {
  const room = sheet.width - sheet.right - 14;
  let previousScale = "";
  let lastLabelY = -Infinity;
  for (const [position, { index, top, height }] of lanes.entries()) {
    const trace = contents.traces[index];
    const middle = top + height / 2;
    if (position % Math.ceil(LABEL_HEIGHT / height) === 0) sheet.label(trace.name, middle, INK);

    const scale = state.scales.get(index);
    const summary = summaries.get(index);
    if (!summary) {
      const isRead = data.lines.has(index) && height >= 9;
      if (isRead) sheet.write("no values", sheet.right + 6, middle, MUTED);
      continue;
    }
    if (scale && previousScale !== `${scale} ${trace.unit}`) {
      const rowValue = scale / state.gain;
      const value = roundDown((rowValue * Math.min(Math.max(0.8 * height, 12), 90)) / height);
      const length = (value / rowValue) * height;
      sheet.pen.fillStyle = INK;
      sheet.pen.fillRect(sheet.right + 6, middle - length / 2, 2, length);
      if (middle - lastLabelY < LABEL_HEIGHT) {
        previousScale = ""; // There is no room for the text, so the next trace tries again.
        continue;
      }
      sheet.write(formatValue(value, trace.unit), sheet.right + 12, middle, INK, "left", room);
      lastLabelY = middle;
    } else if (!scale && height >= 9) {
      const digits = trace.role === "code" ? 10 : 3;
      const low = summary.low < summary.high ? `${significant(summary.low, digits)} to ` : "";
      const range = low + formatValue(summary.high, trace.period ? "" : trace.unit, digits);
      sheet.write(range, sheet.right + 6, middle, MUTED, "left", room + 6);
    }
    previousScale = `${scale} ${trace.unit}`;
  }
}

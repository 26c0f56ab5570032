// The view that the user has chosen, and its text in the URL.

import { significant } from "./format.js";

/** @typedef {import("./client.js").Contents} Contents */

/**
 * @typedef {object} State
 * @property {number} start
 * @property {number} duration
 * @property {number} gain
 * @property {number | null} low
 * @property {number | null} high
 * @property {number | null} notch
 * @property {boolean} wall Whether times are shown as the time of day.
 * @property {number[]} traces The indices of the traces that are shown.
 * @property {number[]} rows The indices of the rows of events and spikes that are shown.
 * @property {Map<number, number>} scales For each trace, what one row stands for at a gain of 1.
 */

const FIRST_TRACES = 64;
const FIRST_ROWS = 28;
export const SHORTEST_VIEW = 0.001;

/** The indices of the items that pass a test.
 * @template T @param {T[]} items @param {(item: T) => boolean} test */
export function indicesWhere(items, test) {
  return [...items.keys()].filter((index) => test(items[index]));
}

/** The first view of a recording. @param {Contents} contents @returns {State} */
function firstState(contents) {
  let traces = indicesWhere(contents.traces, (trace) => trace.isMain);
  if (!traces.length) traces = [...contents.traces.keys()];
  traces = traces.slice(0, FIRST_TRACES);

  const shown = traces.map((index) => contents.traces[index]);
  const samplesPerSecond = shown.reduce((sum, trace) => sum + trace.rate, 0);
  const whole = Math.max(contents.stop - contents.start, SHORTEST_VIEW);
  let duration = Math.min(samplesPerSecond > 200_000 ? 1 : 10, whole);
  if (contents.scores) duration = contents.scores.epochLength;
  if (shown.every((trace) => trace.rate < 1)) duration = whole;

  const rows = indicesWhere(contents.rows, (row) => row.kind !== "gap").slice(0, FIRST_ROWS);
  const wall = contents.scores !== null && contents.wallZero !== null;
  const filters = { low: null, high: null, notch: null };
  const start = snapToEpoch(contents, contents.firstSample, duration, Math.floor);
  return { start, duration, gain: 1, wall, traces, rows, scales: new Map(), ...filters };
}

/** Whether a view of this duration holds a whole number of scored epochs.
 * @param {Contents} contents @param {number} duration */
export function holdsWholeEpochs(contents, duration) {
  if (!contents.scores) return false;
  const epochs = duration / contents.scores.epochLength;
  return epochs > 0.5 && Math.abs(epochs - Math.round(epochs)) < 1e-6;
}

/** Move a time to the start of an epoch, if the view holds whole epochs.
 * @param {Contents} contents @param {number} time @param {number} duration
 * @param {(epochs: number) => number} round */
export function snapToEpoch(contents, time, duration, round) {
  if (!contents.scores || !holdsWholeEpochs(contents, duration)) return time;
  const { first, epochLength } = contents.scores;
  const epochs = Number(((time - first) / epochLength).toFixed(6));
  return first + round(epochs) * epochLength;
}

/** Increasing indices as text, such as "0-3,7". @param {number[]} indices */
function formatRanges(indices) {
  /** @type {number[][]} */
  const ranges = [];
  for (const index of indices) {
    const last = ranges.at(-1);
    if (last && last[1] === index - 1) last[1] = index;
    else ranges.push([index, index]);
  }
  return ranges.map(([low, high]) => (low === high ? low : `${low}-${high}`)).join(",");
}

/** @param {string} text @param {unknown[]} items */
function parseRanges(text, items) {
  const ranges = (text.match(/\d+(-\d+)?/g) ?? []).map((range) => range.split("-").map(Number));
  return [...items.keys()].filter((i) => ranges.some(([low, high = low]) => low <= i && i <= high));
}

/** @param {State} state */
export function stateToText(state) {
  // A scale is left out where it repeats the one before it.
  const scales = state.traces.map((index) => significant(state.scales.get(index) ?? 0, 3));
  const changes = scales.map((scale, i) => (scale === scales[i - 1] ? "" : scale));
  const fields = {
    start: Number(state.start.toFixed(6)),
    duration: Number(state.duration.toFixed(6)),
    gain: significant(state.gain, 4),
    low: state.low,
    high: state.high,
    notch: state.notch,
    wall: Number(state.wall),
    traces: formatRanges(state.traces),
    rows: formatRanges(state.rows),
    scales: changes.join(",").replaceAll("+", "").replace(/,+$/, ""),
  };
  const given = Object.entries(fields).filter(([, value]) => value !== null);
  return given.map(([name, value]) => `${name}=${value}`).join("&");
}

/** The view in a URL. What is missing or makes no sense stays as in the first view.
 * @param {string} text @param {Contents} contents */
export function stateFromText(text, contents) {
  const state = firstState(contents);
  const fields = new URLSearchParams(text);
  for (const name of /** @type {const} */ (["start", "duration", "gain", "low", "high", "notch"])) {
    const value = parseFloat(fields.get(name) ?? "");
    if (Number.isFinite(value) && (value > 0 || name === "start")) state[name] = value;
  }
  for (const name of /** @type {const} */ (["traces", "rows"])) {
    const ranges = fields.get(name);
    if (ranges !== null) state[name] = parseRanges(ranges, contents[name]);
  }
  if (fields.has("wall")) state.wall = fields.get("wall") === "1" && contents.wallZero !== null;

  const changes = (fields.get("scales") ?? "").split(",");
  let scale = 0;
  for (const [position, index] of state.traces.entries()) {
    if (changes[position]) scale = Number(changes[position]);
    if (scale > 0 && Number.isFinite(scale)) state.scales.set(index, scale);
  }
  return state;
}

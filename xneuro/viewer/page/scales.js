// How tall each trace is drawn.
//
// Measurements of one unit share a scale, which suits their median trace. A trace or a group that
// is far from that gets its own scale, and with it its own scale bar. Scales stay as they are
// while the user pages, so that pages can be compared.

import { roundDown } from "./format.js";

/** @typedef {{low: number, high: number, middle: number, spread: number}} Summary */

const OUTSIZED_TRACE = 8;
const SIMILAR_GROUP = 4;

/** The range of a trace in one view. `spread` leaves out brief excursions.
 * @param {import("./client.js").Line[]} lines @returns {Summary | null} */
export function summarise(lines) {
  let low = Infinity;
  let high = -Infinity;
  const some = [];
  for (const { values } of lines) {
    // An odd step takes minima and maxima alike.
    const step = 2 * Math.floor(values.length / 600) + 1;
    for (let i = 0; i < values.length; i++) {
      if (Number.isNaN(values[i])) continue;
      if (values[i] < low) low = values[i];
      if (values[i] > high) high = values[i];
      if (i % step === 0 || !some.length) some.push(values[i]);
    }
  }
  if (!some.length) return null;
  const sorted = Float64Array.from(some).sort();
  const quantile = (/** @type {number} */ part) => sorted[Math.round(part * (sorted.length - 1))];
  const bulk = quantile(0.98) - quantile(0.02);
  const spread = Math.min(high - low, 2 * bulk) || high - low;
  return { low, high, middle: (quantile(0.1) + quantile(0.9)) / 2, spread };
}

/** Give a scale to each measurement that has none yet.
 * @param {Map<number, number>} scales @param {import("./client.js").Trace[]} traces
 * @param {Map<number, Summary>} summaries */
export function fitScales(scales, traces, summaries) {
  /** @type {Map<string, [number, number][]>} */
  const families = new Map();
  for (const [index, { spread }] of summaries) {
    const trace = traces[index];
    if (trace.role !== "measurement" || scales.has(index)) continue;
    const key = familyOf(trace);
    families.set(key, [...(families.get(key) ?? []), [index, spread]]);
  }

  for (const [key, members] of families) {
    const spreads = members.map(([, spread]) => spread).filter(Boolean);
    const median = Float64Array.from(spreads).sort()[Math.floor(spreads.length / 2)];
    const sibling = [...scales].find(([index]) => familyOf(traces[index]) === key);
    if (!median && !sibling) continue; // All are flat on this page.
    const unit = traces[members[0][0]].unit;
    const similar = [...scales].find(([index, scale]) => {
      const ratio = Math.max(scale / median, median / scale);
      return unit !== "" && traces[index].unit === unit && ratio < SIMILAR_GROUP;
    });
    const shared = (sibling ?? similar)?.[1] ?? roundScale(median);
    for (const [index, spread] of members) {
      scales.set(index, spread > OUTSIZED_TRACE * shared ? roundScale(spread) : shared);
    }
  }
}

/** Traces with the same key share a scale. @param {import("./client.js").Trace} trace */
function familyOf(trace) {
  return JSON.stringify([trace.group, trace.unit, trace.unit ? "" : trace.variable]);
}

/** A round height of a row, about as large as this spread. @param {number} spread */
function roundScale(spread) {
  return roundDown(spread * 1.7);
}

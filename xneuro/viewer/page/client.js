// What Python sends, and how to unpack it. The other side is answers.py.

/** @typedef {(request: object) => Promise<ArrayBuffer>} Send */

/**
 * @typedef {object} Trace
 * @property {string} group
 * @property {string} variable
 * @property {string} name
 * @property {string} unit All voltages are in "V".
 * @property {number} factor Converts the values that are sent to `unit`.
 * @property {string} role
 * @property {number | null} period One full turn, for an angle.
 * @property {number} rate
 * @property {boolean} isMain Whether it may be shown before the user picks channels.
 */

/** @typedef {{kind: string, group: string, name: string}} Row */
/** @typedef {[start: number, stop: number, stage: string]} Bout */
/** @typedef {{first: number, epochLength: number, bouts: Bout[]}} Scores */

/**
 * @typedef {object} Contents
 * @property {string} title
 * @property {number} start
 * @property {number} stop
 * @property {number} firstSample Events can begin earlier.
 * @property {number | null} wallZero The recording's local time at 0 s, in seconds from 1970.
 * @property {Trace[]} traces
 * @property {Row[]} rows
 * @property {Scores | null} scores
 * @property {string[]} notes
 */

/** @typedef {{ticks: number[], bars: number[][], texts: string[]}} Marks */
/** @typedef {{mode: string, times: Float64Array, values: Float64Array, filled: number[][]}} Line */

/**
 * @typedef {object} ViewData
 * @property {Map<number, Line[]>} lines The lines of each trace, by its index.
 * @property {Record<number, Marks>} rows
 * @property {string[]} notes
 * @property {string[]} errors
 */

/** Send a request, and split its answer into the header and the numbers.
 * @param {Send} send @param {object} request */
export async function ask(send, request) {
  const answer = await send(request);
  const length = new DataView(answer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(answer, 4, length)));
  if (header.error) throw new Error(header.error);
  return { header, numbers: new Float32Array(answer, 4 + length) };
}

/** Ask for one view.
 * @param {Send} send @param {Contents} contents @param {{start: number} & Record<string, any>} view
 * @returns {Promise<ViewData>} */
export async function askForView(send, contents, view) {
  const { header, numbers } = await ask(send, { ask: "view", ...view });
  let position = 0;

  /** @param {number} count @param {number} offset @param {number} factor */
  function take(count, offset, factor) {
    const values = new Float64Array(count);
    for (let i = 0; i < count; i++) values[i] = (numbers[position + i] + offset) * factor;
    position += count;
    return values;
  }

  /** @type {Map<number, Line[]>} */
  const lines = new Map();
  for (const block of header.blocks) {
    const times = take(block.points, view.start, 1);
    for (const [column, index] of block.traces.entries()) {
      const values = take(block.points, block.offsets[column], contents.traces[index].factor);
      const line = { mode: block.mode, times, values, filled: block.filled };
      lines.set(index, [...(lines.get(index) ?? []), line]);
    }
  }
  return { lines, rows: header.rows, notes: header.notes, errors: header.errors };
}

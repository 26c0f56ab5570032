// The viewer. Each action changes the state, draws at once with the data that is there, and asks
// for the data of the new view. Only one view is asked for at a time, so held keys never queue up.

import { ask, askForView } from "./client.js";
import { Controls, DURATIONS, element } from "./controls.js";
import { formatDate, formatTime, formatValue, parseTime } from "./format.js";
import { Sheet, drawOverview } from "./marks.js";
import { fitScales, summarise } from "./scales.js";
import { SHORTEST_VIEW, holdsWholeEpochs, indicesWhere, snapToEpoch } from "./state.js";
import { stateFromText, stateToText } from "./state.js";
import { drawView } from "./traces.js";

/** @typedef {import("./state.js").State} ViewState */

/** Stands for a field that `open` sets before anything reads it. @type {any} */
const NOT_YET = null;

/** @returns {import("./client.js").ViewData} */
function noData() {
  return { lines: new Map(), rows: {}, notes: [], errors: [] };
}

export class Viewer {
  /** @type {import("./client.js").Contents} */ contents = NOT_YET;
  /** @type {ViewState} */ state = NOT_YET;
  /** @type {Controls} */ controls = NOT_YET;
  /** @type {Sheet} */ sheet = NOT_YET;
  /** @type {Sheet} */ overviewSheet = NOT_YET;
  /** @type {Map<number, import("./scales.js").Summary>} */ summaries = new Map();
  /** @type {import("./traces.js").Lane[]} */ lanes = [];
  /** The time that the last jump went to. @type {number | null} */ cursor = null;
  data = noData();
  overviewData = noData();
  loadedRequest = "";
  isLoading = false;
  needsFit = false;
  hint = "";

  /** @param {HTMLElement} parent @param {import("./client.js").Send} send
   * @param {((text: string) => void) | null} save Keeps the text of the view, as in the URL. */
  constructor(parent, send, save) {
    this.send = send;
    this.save = save;
    this.canvas = element("canvas", { className: "xneuro-traces" });
    this.overview = element("canvas", { className: "xneuro-overview" });
    this.messages = element("div", { className: "xneuro-messages", role: "status" });
    this.summary = element("span");
    this.readout = element("span");
    this.root = element("div", { className: "xneuro-viewer", tabIndex: 0, ariaBusy: "true" });
    this.root.dataset.lmSuppressShortcuts = "true"; // JupyterLab then leaves the keys to us.
    this.root.append(this.messages);
    this.messages.append(element("p", {}, "Waiting for Python. It may be busy, or not running."));
    this.resizing = new ResizeObserver(() => this.refresh());
    parent.append(this.root);
  }

  /** Build the page. @param {string} text The view to begin with. */
  async open(text) {
    try {
      this.contents = (await ask(this.send, { ask: "contents" })).header;
    } catch (error) {
      this.showMessages([messageOf(error)], []);
      return;
    }
    this.controls = new Controls(this);
    const { toolbar, picker, help } = this.controls;
    const main = element("main", {}, element("div", {}, this.canvas), picker, help);
    const footer = element("footer", {}, this.summary, this.readout);
    this.root.replaceChildren(toolbar, main, this.messages, this.overview, footer);
    this.overview.classList.toggle("xneuro-scored", this.contents.scores !== null);
    this.restore(text);
    this.resizing.observe(this.canvas);
    await this.loadOverview();
  }

  async loadOverview() {
    const { start, stop } = this.contents;
    const rows = indicesWhere(this.contents.rows, (row) => row.kind !== "spike");
    const whole = { start, stop: Math.max(stop, start + SHORTEST_VIEW), rows, columns: 2000 };
    this.overviewData = await askForView(this.send, this.contents, whole).catch(failedData);
    this.draw();
  }

  /** @param {string} text */
  restore(text) {
    this.state = stateFromText(text, this.contents);
    this.change({});
  }

  /** @param {Partial<ViewState>} changes */
  change(changes) {
    const { contents } = this;
    const state = Object.assign(this.state, changes);
    state.duration = Math.min(Math.max(state.duration, SHORTEST_VIEW), this.longestView());
    const earliest = snapToEpoch(contents, contents.start, state.duration, Math.floor);
    const latest = snapToEpoch(contents, contents.stop - state.duration, state.duration, Math.ceil);
    state.start = Math.max(Math.min(state.start, latest), earliest);
    this.hint = "";
    this.refresh();
  }

  longestView() {
    const { start, stop, scores } = this.contents;
    return Math.max(stop - start, scores?.epochLength ?? SHORTEST_VIEW);
  }

  /** Go to the next page, or to the previous one for -1. @param {number} sign */
  page(sign) {
    const { start, duration } = this.state;
    const round = sign > 0 ? Math.floor : Math.ceil;
    this.change({ start: snapToEpoch(this.contents, start + sign * duration, duration, round) });
  }

  /** @param {number} pages */
  pan(pages) {
    this.change({ start: this.state.start + pages * this.state.duration });
  }

  /** @param {number} sign */
  goToEnd(sign) {
    this.change({ start: sign * Infinity });
  }

  showAll() {
    this.change({ start: this.contents.start, duration: this.longestView() });
  }

  /** Go to the next shorter usual duration, or to the next longer for -1. @param {number} sign */
  zoom(sign) {
    const { duration } = this.state;
    const shorter = DURATIONS.findLast((seconds) => seconds < duration * 0.99) ?? duration;
    const longer = DURATIONS.find((seconds) => seconds > duration * 1.01) ?? duration * 2;
    this.setDuration(sign > 0 ? shorter : longer);
  }

  /** @param {number} duration */
  setDuration(duration) {
    const centre = this.visibleCursor() ?? this.state.start + this.state.duration / 2;
    this.centreOn(centre, duration);
  }

  /** @param {number} time This stays under the pointer. @param {number} factor */
  zoomAround(time, factor) {
    const { start, duration } = this.state;
    const wanted = Math.min(Math.max(duration * factor, SHORTEST_VIEW), this.longestView());
    this.change({ start: time - ((time - start) * wanted) / duration, duration: wanted });
  }

  /** Put a time in the middle, or show its epoch. @param {number} time */
  centreOn(time, duration = this.state.duration) {
    let start = time - duration / 2;
    if (this.contents.scores && holdsWholeEpochs(this.contents, duration)) {
      const halfEpoch = this.contents.scores.epochLength / 2;
      start = snapToEpoch(this.contents, start + halfEpoch, duration, Math.floor);
    }
    this.change({ start, duration });
  }

  /** Begin the page at a time that the user typed. @param {string} text */
  goToText(text) {
    const { contents, state } = this;
    const time = parseTime(text, contents, state.start);
    if (Number.isNaN(time)) {
      const clock = contents.wallZero === null ? "" : ", or a time of day such as 23:15:30";
      this.tell(`Cannot read the time "${text}". Type seconds${clock}.`);
      return;
    }
    this.cursor = time;
    this.change({ start: snapToEpoch(contents, time, state.duration, Math.floor) });
    if (time < contents.start || time > contents.stop) this.tell(`${text} is outside the recording.`);
  }

  /** Go to the next event, gap or stage, or the previous for -1.
   * @param {string} kind @param {number} sign */
  async jump(kind, sign) {
    const { contents, state } = this;
    const from = this.visibleCursor() ?? state.start - (kind === "stage" ? 0 : 1e-9);
    let time = null;
    if (kind === "stage") {
      const starts = (contents.scores?.bouts ?? []).map(([start]) => start);
      const ahead = starts.filter((start) => (start - from) * sign > 0);
      time = ahead.at(sign > 0 ? 0 : -1) ?? null;
    } else {
      const candidates = kind === "gap" ? [...contents.rows.keys()] : state.rows;
      const rows = candidates.filter((index) => contents.rows[index].kind === kind);
      const request = { ask: "next", rows, time: from, direction: sign };
      try {
        time = (await ask(this.send, request)).header.time;
      } catch (error) {
        this.tell(messageOf(error));
        return;
      }
    }
    if (time === null) {
      this.tell(`There is no ${sign > 0 ? "later" : "earlier"} ${kind}.`);
      return;
    }
    if (time < contents.start) {
      // The time axis leaves out events from long before the recording until they are asked for.
      contents.start = time - state.duration / 2;
      this.loadOverview();
    }
    this.cursor = time;
    this.centreOn(time);
  }

  visibleCursor() {
    const { cursor, state } = this;
    if (cursor === null || cursor < state.start - 1e-6) return null;
    return cursor <= state.start + state.duration + 1e-6 ? cursor : null;
  }

  /** @param {number} factor */
  amplify(factor) {
    this.change({ gain: Math.min(Math.max(this.state.gain * factor, 1e-6), 1e6) });
  }

  /** Make a change, and fit the scales to what it shows. @param {Partial<ViewState>} changes */
  refit(changes) {
    this.needsFit = true;
    this.change(changes);
  }

  toggleWallTime() {
    if (this.contents.wallZero === null) this.tell("This recording does not state when it began.");
    else this.change({ wall: !this.state.wall });
  }

  /** Show a message until the next action. @param {string} hint */
  tell(hint) {
    this.hint = hint;
    this.draw();
  }

  /** @param {number} time */
  timeText(time) {
    const { duration, wall } = this.state;
    const step = duration >= 10 && Number.isInteger(time) ? 1 : Math.min(duration / 1000, 1);
    return formatTime(time, step, wall ? this.contents.wallZero : null);
  }

  /** Show the time and the value under the pointer. @param {number} x @param {number} y */
  showValueAt(x, y) {
    const time = this.sheet.time(x);
    const parts = [this.timeText(time)];
    const lane = this.lanes.find(({ top, height }) => y >= top && y < top + height);
    for (const { mode, times, values } of this.data.lines.get(lane?.index ?? -1) ?? []) {
      let i = times.findIndex((other) => other >= time);
      if (mode === "samples" && time - times[i - 1] < times[i] - time) i -= 1;
      if (!lane || i < 0 || Number.isNaN(values[i])) continue;
      const { name, unit, role, rate } = this.contents.traces[lane.index];
      if (mode === "samples" && Math.abs(times[i] - time) > 1 / rate) continue;
      const shown = values.slice(i, mode === "samples" ? i + 1 : i + 2);
      const texts = [...shown].map((value) => formatValue(value, unit, role === "code" ? 10 : 4));
      parts.push(`${name}: ${[...new Set(texts)].join(" to ")}`);
    }
    this.readout.textContent = x < this.sheet.left ? "" : parts.join(" · ");
  }

  /** Draw now, and again when the data of the current view has come. */
  async refresh() {
    this.draw();
    if (this.isLoading) return;
    this.isLoading = true;
    this.root.ariaBusy = "true";
    while (JSON.stringify(this.request()) !== this.loadedRequest) {
      const request = this.request();
      this.data = await askForView(this.send, this.contents, request).catch(failedData);
      this.loadedRequest = JSON.stringify(request);
      this.summaries.clear();
      for (const [index, lines] of this.data.lines) {
        const summary = summarise(lines);
        if (summary) this.summaries.set(index, summary);
      }
      if (JSON.stringify(this.request()) !== this.loadedRequest) this.draw();
    }
    if (this.needsFit) this.state.scales.clear();
    this.needsFit = false;
    fitScales(this.state.scales, this.contents.traces, this.summaries);
    this.draw();
    this.save?.(stateToText(this.state));
    // After a failure, the next action tries again.
    if (this.data.errors.length) this.loadedRequest = "";
    this.isLoading = false;
    this.root.ariaBusy = "false";
  }

  request() {
    const { start, duration, traces, low, high, notch } = this.state;
    const gaps = indicesWhere(this.contents.rows, (row) => row.kind === "gap");
    const rows = [...this.state.rows, ...gaps];
    const columns = Math.ceil((this.sheet.right - this.sheet.left) * devicePixelRatio);
    return { start, stop: start + duration, columns, traces, rows, low, high, notch };
  }

  draw() {
    const { contents, state, data } = this;
    const errors = [...data.errors, ...this.overviewData.errors];
    this.showMessages(errors, [...contents.notes, ...data.notes, this.hint]);
    this.summary.textContent = this.summaryText();
    this.controls.update();

    const names = [
      ...state.traces.map((index) => contents.traces[index].name),
      ...state.rows.map((index) => contents.rows[index].name),
    ];
    const longest = Math.max(8, ...names.map((name) => name.length));
    const left = Math.round(Math.min(16 + 6.4 * longest, this.canvas.clientWidth / 4.5));
    const unitLengths = state.traces.map((index) => contents.traces[index].unit.length);
    const right = Math.round(56 + 7 * Math.max(3, ...unitLengths));
    const margins = { left, right };
    this.sheet = new Sheet(this.canvas, state.start, state.start + state.duration, margins);
    this.lanes = drawView(this.sheet, this);
    this.overviewSheet = new Sheet(this.overview, contents.start, contents.stop, margins);
    drawOverview(this.overviewSheet, contents, this.overviewData.rows, state);
  }

  /** The date, the epoch, and how much of the recording is not shown. */
  summaryText() {
    const { contents, state } = this;
    const parts = [];
    if (contents.wallZero !== null) parts.push(formatDate(state.start, contents.wallZero));
    if (contents.scores) {
      const { first, epochLength, bouts } = contents.scores;
      const time = state.start + 1e-6;
      const bout = bouts.find(([start, stop]) => start <= time && time < stop);
      if (bout) parts.push(`epoch ${Math.floor((time - first) / epochLength) + 1}: ${bout[2]}`);
    }
    const rowCount = contents.rows.filter((row) => row.kind !== "gap").length;
    if (contents.traces.length) {
      parts.push(`${state.traces.length} of ${contents.traces.length} traces`);
    }
    if (state.rows.length < rowCount) parts.push(`${state.rows.length} of ${rowCount} rows`);
    if ([...this.data.lines.values()].flat().some((line) => line.filled.length)) {
      parts.push("violet: filled samples, not recorded");
    }
    return [...parts, "? for keys"].join(" · ");
  }

  /** @param {string[]} errors @param {string[]} notes */
  showMessages(errors, notes) {
    const paragraphs = (/** @type {string[]} */ texts, /** @type {string} */ className) =>
      [...new Set(texts)].filter(Boolean).map((text) => element("p", { className }, text));
    this.messages.replaceChildren(...paragraphs(errors, "xneuro-error"), ...paragraphs(notes, ""));
  }
}

/** @param {unknown} error */
function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {unknown} error */
function failedData(error) {
  return { ...noData(), errors: [messageOf(error)] };
}

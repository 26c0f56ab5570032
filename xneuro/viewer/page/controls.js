// The toolbar, the channel picker, the keys and the mouse.
// Text from a recording enters the page only as text nodes, never as markup.

import { formatDuration } from "./format.js";
import { indicesWhere } from "./state.js";

/** @typedef {import("./viewer.js").Viewer} Target */

export const DURATIONS = [
  0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600,
  1800, 3600, 7200, 14400, 28800, 86400,
];
const GAIN_STEP = Math.SQRT2;
const MOST_LISTED = 600;

/** Each entry has the keys, what the help says, and the action. A second key gives -1.
 * @type {[string[], string, (viewer: Target, sign: number) => void][]} */
const KEYS = [
  [["→", "←"], "Next or previous page", (viewer, sign) => viewer.page(sign)],
  [["PageDown", "PageUp"], "The same", (viewer, sign) => viewer.page(sign)],
  [["Shift+→", "Shift+←"], "Move a tenth of a page", (viewer, sign) => viewer.pan(sign / 10)],
  [["End", "Home"], "Last or first page", (viewer, sign) => viewer.goToEnd(sign)],
  [["+", "-"], "Zoom in or out", (viewer, sign) => viewer.zoom(sign)],
  [["0"], "Show the whole recording", (viewer) => viewer.showAll()],
  [["↑", "↓"], "More or less gain", (viewer, sign) => viewer.amplify(GAIN_STEP ** sign)],
  [["a"], "Fit the scales to this page", (viewer) => viewer.refit({ gain: 1 })],
  [["t"], "Go to a time", (viewer) => viewer.controls.time.select()],
  [["e", "E"], "Next or previous event", (viewer, sign) => viewer.jump("event", sign)],
  [["g", "G"], "Next or previous gap", (viewer, sign) => viewer.jump("gap", sign)],
  [["s", "S"], "Next or previous stage", (viewer, sign) => viewer.jump("stage", sign)],
  [["w"], "Seconds or wall time", (viewer) => viewer.toggleWallTime()],
  [["c"], "Pick channels", (viewer) => viewer.controls.toggle("picker")],
  [["?"], "Show or hide this help", (viewer) => viewer.controls.toggle("help")],
];
const OTHER_HELP = [
  ["Drag, Shift+wheel", "Move in time"],
  ["Wheel", "Zoom around the pointer"],
  ["Alt+wheel", "Gain"],
  ["Click the overview", "Go there"],
  ["Orange, violet", "A gap, filled samples"],
];

/** @type {Record<string, string>} */
const KEY_NAMES = { ArrowRight: "→", ArrowLeft: "←", ArrowUp: "↑", ArrowDown: "↓", "=": "+" };

/** Make an element. Strings among the children become text nodes.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {object} properties @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]} */
export function element(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  Object.assign(node, properties);
  node.append(...children);
  return node;
}

export class Controls {
  /** @param {Target} viewer */
  constructor(viewer) {
    this.viewer = viewer;
    this.time = this.field("time", "Go to seconds, or to a time of day (t)", (text) =>
      viewer.goToText(text),
    );
    this.duration = element("select", { name: "duration", title: "Length of a page (+ and -)" });
    this.duration.onchange = () => {
      viewer.setDuration(Number(this.duration.value));
      viewer.root.focus();
    };
    this.filters = {
      low: this.filterField("low", "Remove frequencies below this"),
      high: this.filterField("high", "Remove frequencies above this"),
      notch: this.filterField("notch", "Remove this frequency, such as 50 or 60"),
    };
    this.wall = this.button("Wall time", "Seconds or wall time (w)", () => viewer.toggleWallTime());
    this.wall.disabled = viewer.contents.wallZero === null;
    this.search = element("input", { type: "search", placeholder: "Find a channel" });
    this.search.oninput = () => this.listChannels();
    this.list = element("div", { className: "xneuro-list" });
    this.picker = element("aside", { className: "xneuro-picker" }, this.search, this.list);
    this.help = makeHelp();
    this.picker.hidden = true;
    this.toolbar = this.makeToolbar();
    viewer.root.onkeydown = (event) => this.press(event);
    listenToMouse(viewer);
  }

  makeToolbar() {
    const { viewer, filters } = this;
    const together = (/** @type {(Node | string)[]} */ ...parts) => element("span", {}, ...parts);
    return element(
      "header",
      {},
      element("strong", { title: viewer.contents.title }, viewer.contents.title),
      together(
        this.button("‹", "Previous page (←)", () => viewer.page(-1)),
        this.time,
        this.button("›", "Next page (→)", () => viewer.page(1)),
        this.duration,
      ),
      together(
        "Gain",
        this.button("−", "Less gain (↓)", () => viewer.amplify(1 / GAIN_STEP)),
        this.button("+", "More gain (↑)", () => viewer.amplify(GAIN_STEP)),
        this.button("Fit", "Fit the scales to this page (a)", () => viewer.refit({ gain: 1 })),
      ),
      together("Band", filters.low, "to", filters.high, "Notch", filters.notch, "Hz"),
      together(
        this.wall,
        this.button("Channels", "Pick channels (c)", () => this.toggle("picker")),
        this.button("?", "Keys and mouse (?)", () => this.toggle("help")),
      ),
    );
  }

  /** @param {string} text @param {string} title @param {() => void} action */
  button(text, title, action) {
    return element("button", { type: "button", title, onclick: action }, text);
  }

  /** @param {string} name @param {string} title @param {(text: string) => void} action */
  field(name, title, action) {
    const input = element("input", { name, title, ariaLabel: title, autocomplete: "off" });
    input.onchange = () => action(input.value);
    return input;
  }

  /** @param {"low" | "high" | "notch"} name @param {string} title */
  filterField(name, title) {
    const input = this.field(name, title, (text) => {
      const frequency = Number(text.replace(",", "."));
      if (frequency >= 0) this.viewer.refit({ [name]: frequency || null });
      else this.viewer.tell(`"${text}" is not a frequency. Type a number, or nothing for off.`);
    });
    input.placeholder = "off";
    return input;
  }

  /** Show the state in the toolbar. A field in which the user is typing is left alone. */
  update() {
    const { state } = this.viewer;
    const show = (/** @type {HTMLInputElement} */ input, /** @type {string} */ text) => {
      if (!input.matches(":focus")) input.value = text;
    };
    show(this.time, this.viewer.timeText(state.start));
    for (const name of /** @type {const} */ (["low", "high", "notch"])) {
      show(this.filters[name], String(state[name] ?? ""));
    }
    if (this.duration.value !== String(state.duration)) {
      const usual = DURATIONS.filter((seconds) => seconds <= this.viewer.longestView());
      const durations = [...new Set([...usual, state.duration])].sort((a, b) => a - b);
      const options = durations.map((length) => new Option(formatDuration(length), String(length)));
      this.duration.replaceChildren(...options);
      this.duration.value = String(state.duration);
    }
    this.wall.ariaPressed = String(state.wall);
  }

  /** @param {"picker" | "help"} panel */
  toggle(panel) {
    this[panel].hidden = !this[panel].hidden;
    if (!this.picker.hidden) this.listChannels();
  }

  /** Fill the picker with the traces and rows whose names contain the search text. */
  listChannels() {
    const { contents } = this.viewer;
    const search = this.search.value.toLowerCase();
    const scrolled = this.list.scrollTop;
    this.list.replaceChildren();
    for (const kind of /** @type {const} */ (["traces", "rows"])) {
      /** @type {{group: string, name: string, kind?: string}[]} */
      const items = contents[kind];
      const found = indicesWhere(items, (item) => {
        return item.kind !== "gap" && `${item.group} ${item.name}`.toLowerCase().includes(search);
      });
      for (const group of new Set(found.map((index) => items[index].group))) {
        const members = found.filter((index) => items[index].group === group);
        this.list.append(element("h4", {}, this.checkbox(group || "all", kind, members)));
        for (const index of members.slice(0, MOST_LISTED)) {
          this.list.append(this.checkbox(items[index].name, kind, [index]));
        }
        if (members.length > MOST_LISTED) this.list.append("Search to find the others.");
      }
    }
    this.list.scrollTop = scrolled;
  }

  /** @param {string} name @param {"traces" | "rows"} kind @param {number[]} indices */
  checkbox(name, kind, indices) {
    const shown = new Set(this.viewer.state[kind]);
    const count = indices.filter((index) => shown.has(index)).length;
    const box = element("input", { type: "checkbox", checked: count > 0 });
    box.indeterminate = count > 0 && count < indices.length;
    box.onchange = () => {
      for (const index of indices) {
        if (box.checked) shown.add(index);
        else shown.delete(index);
      }
      this.viewer.change({ [kind]: [...shown].sort((a, b) => a - b) });
      this.listChannels();
      this.viewer.root.focus();
    };
    return element("label", {}, box, name);
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    event.stopPropagation(); // In Jupyter, single letters are commands of the notebook.
    const isTyping = event.target instanceof HTMLInputElement;
    if (event.key === "Escape") {
      this.help.hidden = true;
      this.picker.hidden = true;
    }
    if (event.key === "Escape" || (event.key === "Enter" && isTyping)) {
      this.viewer.root.focus();
      this.update();
    }
    if (isTyping || event.target === this.duration) return;

    let key = KEY_NAMES[event.key] ?? event.key;
    if (event.shiftKey && event.key.startsWith("Arrow")) key = `Shift+${key}`;
    for (const [keys, , action] of KEYS) {
      if (!keys.includes(key)) continue;
      event.preventDefault();
      action(this.viewer, key === keys[0] ? 1 : -1);
    }
  }
}

function makeHelp() {
  const help = element("dl", { className: "xneuro-help", hidden: true });
  const keyHelp = KEYS.map(([keys, text]) => [keys.join("  "), text]);
  for (const [keys, text] of [...keyHelp, ...OTHER_HELP]) {
    help.append(element("dt", {}, keys), element("dd", {}, text));
  }
  return help;
}

/** @param {Target} viewer */
function listenToMouse(viewer) {
  const { canvas, overview } = viewer;
  const pageWidth = () => viewer.sheet.right - viewer.sheet.left;
  let lastX = 0;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    lastX = event.offsetX;
  };
  canvas.onpointermove = (event) => {
    if (canvas.hasPointerCapture(event.pointerId)) viewer.pan((lastX - event.offsetX) / pageWidth());
    else viewer.showValueAt(event.offsetX, event.offsetY);
    lastX = event.offsetX;
  };
  canvas.onpointerleave = () => viewer.readout.replaceChildren();
  canvas.onwheel = (event) => {
    // In a notebook, the wheel scrolls the notebook until the viewer is clicked.
    if (!viewer.root.matches(":focus-within")) return;
    event.preventDefault();
    const pixelsPerUnit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
    const isSideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
    const pixels = (isSideways ? event.deltaX : event.deltaY) * pixelsPerUnit;
    if (event.altKey) viewer.amplify(2 ** (-pixels / 300));
    else if (isSideways || event.shiftKey) viewer.pan(pixels / pageWidth());
    else viewer.zoomAround(viewer.sheet.time(event.offsetX), 2 ** (pixels / 300));
  };

  overview.onpointerdown = (event) => {
    overview.setPointerCapture(event.pointerId);
    viewer.centreOn(viewer.overviewSheet.time(event.offsetX));
  };
  overview.onpointermove = (event) => {
    if (!overview.hasPointerCapture(event.pointerId)) return;
    viewer.centreOn(viewer.overviewSheet.time(event.offsetX));
  };
}

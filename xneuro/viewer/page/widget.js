// The viewer in Jupyter. Requests and answers travel as the widget's messages.

import { Viewer } from "./viewer.js";

/** @param {{model: any, el: HTMLElement}} widget */
function showWidget({ model, el }) {
  /** @type {Map<string, (answer: ArrayBuffer) => void>} */
  const waiting = new Map();

  /** @param {{id: string}} message @param {DataView[]} buffers */
  function receive(message, [view]) {
    const bytes = new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
    waiting.get(message.id)?.(bytes.slice().buffer);
    waiting.delete(message.id);
  }

  /** @type {import("./client.js").Send} */
  function sendToKernel(request) {
    // One widget can be shown in several places, and each of them gets every answer.
    const id = String(Math.random());
    return new Promise((resolve) => {
      waiting.set(id, resolve);
      model.send({ id, request });
    });
  }

  model.on("msg:custom", receive);
  const viewer = new Viewer(el, sendToKernel, null);
  viewer.open("");
  return () => {
    model.off("msg:custom", receive);
    viewer.resizing.disconnect();
  };
}

export default { render: showWidget };

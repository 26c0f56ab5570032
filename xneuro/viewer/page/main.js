// The viewer as a page of its own. The URL holds the view.

import { Viewer } from "./viewer.js";

/** @type {import("./client.js").Send} */
async function sendToServer(request) {
  const options = { method: "POST", body: JSON.stringify(request) };
  const response = await fetch("ask", options).catch(() => null);
  if (!response?.ok) {
    throw new Error("The viewer has stopped. Run `xneuro view` again, and open its new URL.");
  }
  return response.arrayBuffer();
}

let pendingSave = 0;

/** Browsers limit how often the URL may change, so a drag saves only its last view.
 * @param {string} text */
function saveInUrl(text) {
  clearTimeout(pendingSave);
  pendingSave = setTimeout(() => history.replaceState(null, "", `#${text}`), 100);
}

const viewer = new Viewer(document.body, sendToServer, saveInUrl);
await viewer.open(location.hash.slice(1));
document.title = viewer.contents.title;
viewer.root.focus();
addEventListener("hashchange", () => viewer.restore(location.hash.slice(1)));

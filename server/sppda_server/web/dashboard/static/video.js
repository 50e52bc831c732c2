// The video demo: each viewer's buffer and stalls, and the link's load against uncoded delivery.

import { byId, el, newBar, setBar, setText } from "./dom.js";
import { bitrate, count, nodeName, plural } from "./format.js";

const STATES = {
  waiting: "not started",
  starting: "starting",
  stalled: "stalled",
  finished: "✓ all received",
  failed: "✕ failed",
};

const rows = [];
const loads = ["link", "uncoded"].map((key) => ({ key, bar: newBar() }));
for (const { key, bar } of loads) byId(`load-${key}`).after(el("dd", {}, bar));
// The scale is the highest load so far, so that the bars move with the load.
let mostLoad = 0;

function newRow() {
  const keys = ["name", "title", "buffer", "stalls"];
  const [name, title, buffer, stalls] = keys.map((key) => el("span", { class: key }));
  const bar = newBar();
  return { item: el("li", {}, name, title, buffer, stalls, bar), name, title, buffer, stalls, bar };
}

function showViewer(row, viewer, user) {
  const stalls = `${plural(viewer.stalls, "stall")}, ${viewer.stalled_seconds.toFixed(1)}\u00a0s`;
  row.item.className = viewer.state;
  row.title.title = viewer.title;
  row.stalls.classList.toggle("some", viewer.stalls > 0);
  setText(row.name, nodeName("User", user ?? { id: viewer.user }));
  setText(row.title, viewer.title);
  setText(row.buffer, STATES[viewer.state] ?? `${viewer.buffer_seconds.toFixed(1)}\u00a0s buffered`);
  setText(row.stalls, viewer.stalls ? stalls : "no stalls");
  setBar(row.bar, viewer.buffer_seconds / viewer.full_buffer_seconds || 0);
}

export function showVideo({ video, users }) {
  byId("video").hidden = !video;
  mostLoad = video ? Math.max(mostLoad, video.load.link, video.load.uncoded) : 0;
  if (!video) return;
  const { viewers, load } = video;
  if (rows.length !== viewers.length) {
    rows.splice(0, rows.length, ...viewers.map(newRow));
    byId("viewers").replaceChildren(...rows.map((row) => row.item));
  }
  viewers.forEach((viewer, index) => showViewer(rows[index], viewer, users[viewer.user - 1]));
  const playing = viewers.filter((viewer) => viewer.state === "playing").length;
  const stalls = viewers.reduce((sum, viewer) => sum + viewer.stalls, 0);
  const summary = `${count(playing)} of ${count(viewers.length)} playing · ${plural(stalls, "stall")}`;
  setText(byId("viewer-summary"), summary);
  setText(byId("load-span"), `Link load over the last ${Math.round(load.seconds)}\u00a0s`);
  for (const { key, bar } of loads) {
    setText(byId(`load-${key}`), bitrate(load[key]));
    setBar(bar, load[key] / mostLoad || 0);
  }
}

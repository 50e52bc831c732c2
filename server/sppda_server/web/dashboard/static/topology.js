// The network as lanes: one for each way that packets leave the server. A lane holds its users,
// grouped by helper, and the groups wrap. So no edges cross, however many nodes there are.

import { byId, el, newBar, setBar, setText } from "./dom.js";
import { bytes, nodeName, plural, roleAndName } from "./format.js";

const MOST_ROOMY_NODES = 16;
const MARKS = { good: "✓", busy: "↓", warn: "!", bad: "✕" };
const LANES = {
  multicast: ["Multicast", "one copy for all"],
  direct: ["Direct", "one copy each"],
  fallback: ["Fallback", "one copy each"],
  none: ["No path", "not connected"],
};

let shape, latest, chosen;
let tiles = [];

export function healthOf(node) {
  if (!node.connected) return node.needed === false ? ["good", "not needed"] : ["bad", "offline"];
  if (node.silent) return ["warn", "silent"];
  if (node.problem) return ["warn", "problem"];
  return node.placed === false ? ["busy", "filling"] : ["good", "ready"];
}

function fillOf(node) {
  return node.full_cache_bytes ? node.cache_bytes / node.full_cache_bytes : 0;
}

function nodeOf(state, role, id) {
  if (role === "Relay") return state.relays.find((relay) => relay.id === id);
  return (role === "User" ? state.users : state.helpers)[id - 1];
}

function describe(role, node) {
  const facts = [healthOf(node)[1], node.problem];
  if (node.connected && node.full_cache_bytes) {
    facts.push(`cache ${bytes(node.cache_bytes)} of ${bytes(node.full_cache_bytes)}`);
  }
  if (node.connected) {
    facts.push(`${bytes(node.served_bytes)} ${role === "User" ? "received" : "served"}`, node.url);
  }
  return `${roleAndName(role, node)}: ${facts.filter(Boolean).join(" · ")}`;
}

/** Each lane's helpers with their users. A user that is away stays with its neighbours. */
function lanesOf(state) {
  const laneOf = (user) => (user.relay ? `relay ${user.relay}` : user.path);
  const lanes = new Map(state.relays.map((relay) => [`relay ${relay.id}`, new Map()]));
  const usual = state.users.map(laneOf).find(Boolean) ?? "none";
  for (const helper of state.helpers) {
    const users = helper.users.map((id) => state.users[id - 1]);
    const nearby = users.map(laneOf).find(Boolean) ?? usual;
    for (const user of users) {
      const key = laneOf(user) ?? nearby;
      if (!lanes.has(key)) lanes.set(key, new Map());
      const groups = lanes.get(key);
      if (!groups.has(helper.id)) groups.set(helper.id, []);
      groups.get(helper.id).push(user.id);
    }
  }
  return [...lanes].map(([key, groups]) => [key, [...groups]]);
}

function newTile(role, id) {
  const [mark, name, note] = ["mark", "name", "note"].map((part) => el("span", { class: part }));
  const attributes = { type: "button", class: `node ${role.toLowerCase()}`, "data-id": id };
  const bar = newBar();
  const button = el("button", attributes, mark, name, note, role === "Relay" ? "" : bar);
  const choose = (value) => () => {
    chosen = value;
    showDetail();
  };
  for (const event of ["pointerenter", "focus", "click"]) {
    button.addEventListener(event, choose({ role, id }));
  }
  button.addEventListener("blur", choose(undefined));
  button.addEventListener("mouseleave", choose(undefined));
  tiles.push({ role, id, button, mark, name, note, bar });
  return button;
}

function plainNode(kind, name, note) {
  const parts = [el("span", { class: "name" }, name), el("span", { class: "note" }, note)];
  return el("div", { class: `node ${kind}` }, ...parts);
}

function newLane([key, groups]) {
  const [kind, id] = key.split(" ");
  const boxes = groups.map(([helper, users]) =>
    el(
      "div",
      { class: "group" },
      newTile("Helper", helper),
      el("div", { class: "members" }, ...users.map((user) => newTile("User", user))),
    ),
  );
  return el(
    "div",
    { class: "lane", "data-lane": key },
    el("span", { class: "wire" }),
    id ? newTile("Relay", Number(id)) : plainNode(`path ${kind}`, ...LANES[kind]),
    el("span", { class: "wire" }),
    el("div", { class: "groups" }, ...(boxes.length ? boxes : ["No users"])),
  );
}

function updateTile({ role, id, button, mark, name, note, bar }, compact) {
  const node = nodeOf(latest, role, id);
  const [kind, word] = healthOf(node);
  const cache = node.full_cache_bytes ? bytes(node.cache_bytes) : "no cache";
  const brief = compact && role !== "Relay" && !node.name;
  button.dataset.health = kind;
  button.title = button.ariaLabel = describe(role, node);
  setText(mark, MARKS[kind]);
  setText(name, brief ? `${role === "Helper" ? "H" : ""}${id}` : nodeName(role, node));
  setText(note, kind !== "good" ? word : role === "Relay" ? "one copy for all" : cache);
  setBar(bar, fillOf(node));
}

function showDetail() {
  const node = chosen && nodeOf(latest, chosen.role, chosen.id);
  const [first, ...others] = latest.waiting_for;
  let text = "Every node is connected and placed. Point at one for its details.";
  if (first) text = `Waiting: ${first}${others.length ? `, and ${others.length} more` : ""}.`;
  setText(byId("node-detail"), node ? describe(chosen.role, node) : text);
}

export function showTopology(state) {
  latest = state;
  const root = byId("topology");
  const lanes = lanesOf(state);
  const compact = state.users.length + state.helpers.length > MOST_ROOMY_NODES;
  if (shape !== JSON.stringify(lanes)) {
    shape = JSON.stringify(lanes);
    tiles = [];
    root.replaceChildren(
      plainNode("server", "Server", ""),
      el("span", { class: "wire" }),
      el("div", { class: "lanes" }, ...lanes.map(newLane)),
    );
  }
  root.classList.toggle("compact", compact);
  root.classList.toggle("flowing", state.flowing);
  const library = `${plural(state.files, "file")}\n${bytes(state.library_bytes)}`;
  setText(root.querySelector(".server .note"), library);
  for (const tile of tiles) updateTile(tile, compact);
  showDetail();
}

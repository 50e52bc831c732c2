// Polls the server, and hands its state to each panel.

import { hasToken, Refusal, request, setToken } from "./api.js";
import { ArrayPanel } from "./array.js";
import { showTraffic } from "./chart.js";
import { showDegraded } from "./degraded.js";
import { byId, el, setText } from "./dom.js";
import { count, rounded } from "./format.js";
import { showMembership } from "./membership.js";
import { showPlacement } from "./placement.js";
import { showReaders } from "./readers.js";
import { showSavings } from "./savings.js";
import { showSaved, showTiers } from "./tiers.js";
import { showTopology } from "./topology.js";
import { showUsers } from "./users.js";
import { showVideo } from "./video.js";

const IDLE_MS = 700;
const BUSY_MS = 200;
const REFUSAL_MS = 6000;

const main = document.querySelector("main");
const button = byId("deliver");
let session, arrayPanel, heardAt, timer, refusalTimer;
let latestPoll = 0;

function showHealth(kind, text, detail = "") {
  Object.assign(byId("health"), { className: kind, title: detail });
  setText(byId("health"), text);
}

function range(counts) {
  const ends = new Set([Math.min(...counts), Math.max(...counts)]);
  return [...ends].map(count).join("–");
}

function showScheme(state) {
  const facts = [
    ["K", count(state.K), "users"],
    ["F", count(state.F), "rows"],
    ["Z", range(state.stars_by_user ?? [state.Z]), "rows that a user can reach in caches"],
    ["Zh", range(state.rows_by_helper ?? [state.Zh]), "rows in each helper"],
    ["S", count(state.S), "packets in a round"],
    ["Rate", rounded(state.rate), "S/F: files sent when every user asks for one"],
    ["Uncoded", rounded(state.uncoded_rate), "the rate of the same caches without coding"],
  ];
  byId("scheme").replaceChildren(
    ...facts.map(([key, value, title]) =>
      el("div", { title }, el("dt", {}, key), el("dd", {}, value)),
    ),
  );
}

/** Returns whether anything is on the move. */
function show(state) {
  heardAt = new Date();
  main.hidden = false;
  main.classList.remove("stale");
  byId("away").hidden = byId("login").hidden = true;
  if (state.session !== session) {
    session = state.session;
    showScheme(state);
    arrayPanel?.close();
    arrayPanel = new ArrayPanel(state);
  }
  arrayPanel.retry();
  showSavings(state);
  showTopology(state);
  showPlacement(state);
  showMembership(state);
  showTiers(state);
  showSaved(state);
  showDegraded(state);
  showTraffic(state);
  showReaders(state);
  showUsers(state);
  showVideo(state);

  const running = Object.values(state.fetches).some((fetched) => fetched.state === "running");
  const ready = state.degraded.length ? ["warn", "Degraded"] : ["good", "Ready"];
  const health = state.ready ? ready : ["warn", "Not ready"];
  const silent = [...state.users, ...state.helpers, ...state.relays].some((node) => node.silent);
  showHealth(...(silent ? ["warn", "A node is silent"] : health), state.waiting_for[0]);
  button.hidden = !state.button || Boolean(state.video);
  button.ariaDisabled = running;
  setText(button, running ? "Delivering…" : "Start a delivery");
  return running || state.flowing || Boolean(state.video);
}

function showAway(error) {
  const what = error instanceof Refusal ? `answers ${error.status}` : "is not answering";
  const since = heardAt ? ` This is how things stood at ${heardAt.toLocaleTimeString()}.` : "";
  setText(byId("away"), `The server ${what}.${since} Trying again.`);
  byId("away").hidden = false;
  main.classList.add("stale");
  button.ariaDisabled = true;
  showHealth("bad", "Server away");
}

function askForToken() {
  byId("wrong-token").hidden = !hasToken();
  setToken("");
  main.hidden = button.hidden = byId("away").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
  showHealth("warn", "Locked");
}

/** May be called at any time: only the latest call shows its answer and goes on. */
async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  if (document.hidden && session) return;
  const answer = await request("state").catch((error) => error);
  if (thisPoll !== latestPoll) return;
  if (answer instanceof Refusal && answer.status === 401) return askForToken();
  let busy = false;
  try {
    if (answer instanceof Error) showAway(answer);
    else busy = show(answer);
  } finally {
    timer = setTimeout(poll, busy ? BUSY_MS : IDLE_MS);
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  poll();
});

button.addEventListener("click", async () => {
  if (button.ariaDisabled === "true") return;
  const refusal = byId("refusal");
  button.ariaDisabled = refusal.hidden = true;
  clearTimeout(refusalTimer);
  try {
    await request("deliver", {}, "POST");
  } catch (error) {
    setText(refusal, error instanceof Refusal ? error.message : "The delivery did not start.");
    refusal.hidden = false;
    refusalTimer = setTimeout(() => (refusal.hidden = true), REFUSAL_MS);
  }
  poll();
});

document.addEventListener("visibilitychange", () => byId("login").hidden && poll());
poll();

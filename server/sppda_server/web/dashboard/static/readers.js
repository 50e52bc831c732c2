// How readers fare now: the gain, what prediction brought, and the wait for a first byte.

import { byId, setText } from "./dom.js";
import { bytes, count } from "./format.js";

const FACTS = {
  gain: (gain) => `Present gain ${gain.toFixed(2)}×`,
  first_byte_seconds: (seconds) => `First byte after ${count(Math.round(1000 * seconds))}\u00a0ms`,
  predicted_bytes: (size) => `${bytes(size)} predicted`,
  predicted_read_share: (share) => `${Math.round(100 * share)}% of predicted bytes read`,
};

export function showReaders(state) {
  const known = Object.entries(FACTS).filter(([key]) => typeof state[key] === "number");
  byId("readers").hidden = !known.length;
  setText(byId("readers"), known.map(([key, spell]) => spell(state[key])).join(" · "));
}

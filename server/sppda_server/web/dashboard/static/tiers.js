// How the library divides into tiers, and what the caches have saved.

import { byId, el, setText } from "./dom.js";
import { bytes } from "./format.js";

const MEANINGS = {
  hot: "Whole in every helper, or in every private cache",
  coded: "Spread over the caches by the array",
  cold: "In no cache",
};
const parts = Object.entries(MEANINGS).map(([tier, title]) => ({
  tier,
  span: el("span", { class: tier, title }),
  label: el("span", { title }),
}));
const keys = parts.map(({ tier, label }) => el("li", {}, el("i", { class: tier }), label));
const basis = el("li");
byId("tiers").replaceChildren(
  el("div", { class: "shares" }, ...parts.map(({ span }) => span)),
  el("ul", { class: "note" }, ...keys, basis),
);

export function showTiers({ tiers }) {
  byId("tiers").hidden = !tiers.popularity;
  for (const { tier, span, label } of parts) {
    span.style.flexGrow = tiers[tier].bytes;
    setText(label, `${bytes(tiers[tier].bytes)} ${tier}`);
  }
  setText(basis, `by ${tiers.popularity} popularity, ${tiers.active_users} active at once`);
}

export function showSaved({ no_cache_bytes: served, saved_bytes: saved }) {
  const balance = `${bytes(Math.abs(saved))} ${saved < 0 ? "more" : "fewer"}`;
  byId("saved").hidden = !served;
  setText(byId("saved"), `Since start and with placement, ${balance} than the ${bytes(served)} of no cache`);
}

// What joining and leaving have cost, and whether a changed network file was refused.

import { byId, setText } from "./dom.js";
import { bytes, plural, rounded } from "./format.js";

export function showMembership({ rate, fresh_plan: fresh, helpers, reload_problem: problem }) {
  const seats = helpers.reduce((sum, helper) => sum + helper.empty_seats, 0);
  const facts = [];
  if (fresh && (fresh.placement_bytes || fresh.rate !== rate)) {
    const cost = `--replan would place ${bytes(fresh.placement_bytes)}`;
    facts.push(`Rate ${rounded(rate)}, and a fresh plan's ${rounded(fresh.rate)}: ${cost}`);
  }
  if (seats) facts.push(plural(seats, "empty seat"));
  if (problem) facts.push(`The last SIGHUP was refused: ${problem}`);
  byId("membership").hidden = !facts.length;
  setText(byId("membership"), facts.join(" · "));
}

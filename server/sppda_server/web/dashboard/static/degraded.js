// The paths that cost more than they should, one line for each cause.

import { byId, el } from "./dom.js";

const MOST_LINES = 4;
const MOST_NAMED = 4;
let shown;

function line(paths) {
  const [{ path, cause }] = paths;
  const nodes = paths.map(({ node, name }) => (name ? `${node.split(" ")[0]} ${name}` : node));
  const more = nodes.length > MOST_NAMED ? ` and ${nodes.length - MOST_NAMED} more` : "";
  const title = `Degraded ${path} path of ${nodes.slice(0, MOST_NAMED).join(", ")}${more}: `;
  return el("li", {}, el("strong", {}, title), cause);
}

export function showDegraded({ degraded }) {
  if (shown === JSON.stringify(degraded)) return;
  shown = JSON.stringify(degraded);
  const causes = new Map();
  for (const one of degraded) {
    const key = `${one.path} ${one.cause}`;
    causes.set(key, [...(causes.get(key) ?? []), one]);
  }
  const lines = [...causes.values()].map(line);
  const rest = lines.splice(MOST_LINES).length;
  if (rest) lines.push(el("li", {}, `And ${rest} more; sppda status lists them all.`));
  byId("degraded").replaceChildren(...lines);
  byId("degraded").hidden = !degraded.length;
}

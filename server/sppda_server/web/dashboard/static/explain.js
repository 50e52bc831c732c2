// What a cell means, in the paper's notation: W k,j is block j of the file that user k asked for.

import { el } from "./dom.js";
import { count, plural, roleAndName } from "./format.js";

const FIRST_TERMS = 12;
const FIRST_USERS = 12;

const block = (file, row) => el("var", {}, "W", el("sub", {}, `${file},${row}`));

/** The first few items, and a button that puts the rest in its own place. */
function folded(items, first, draw, wrap = (button) => button) {
  if (items.length <= first + 1) return items.flatMap(draw);
  const label = `${count(items.length - first)} more`;
  const button = el("button", { type: "button", class: "more" }, label);
  const holder = wrap(button);
  button.addEventListener("click", () =>
    holder.replaceWith(...items.slice(first).flatMap((item, index) => draw(item, first + index))),
  );
  return [...items.slice(0, first).flatMap(draw), holder];
}

function sum(terms) {
  return folded(terms, FIRST_TERMS, ({ user, row }, index) => [
    index ? " ⊕ " : "",
    block(user, row),
  ]);
}

function decoding(packet, own, pointed, { name }) {
  const helped = new Set(packet.helped[own.helper]);
  const fromHelper = packet.terms.filter((_, index) => helped.has(index));
  const fromOwn = packet.terms.filter((term, index) => term !== own && !helped.has(index));
  const cell = (kind, terms) =>
    el("td", {}, terms.length ? el("span", { class: `sum ${kind}` }, ...sum(terms)) : "–");
  return el(
    "tr",
    pointed ? { class: "pointed" } : {},
    el("th", { scope: "row" }, name ? `${name} (${own.user})` : String(own.user)),
    cell("helper", fromHelper),
    cell("private", fromOwn),
    el("td", {}, block(own.user, own.row)),
  );
}

export function explainPacket(packet, user, { users }) {
  const { number, terms } = packet;
  // In a long list the user that is pointed at comes first, where it can be seen.
  const rank = (term) => (terms.length > 4 && term.user === user ? 0 : 1);
  const rows = folded(
    terms.toSorted((left, right) => rank(left) - rank(right)),
    FIRST_USERS,
    (term) => decoding(packet, term, term.user === user, users[term.user - 1]),
    (button) => el("tr", {}, el("td", { colspan: 4 }, button)),
  );
  const headings = ["User", "★ Its helper cancels", "☆ It cancels", "It gets"];
  return [
    el("h3", {}, `Packet ${number} `, el("small", {}, `serves ${plural(terms.length, "user")}`)),
    el("p", { class: "xor" }, ...sum(terms)),
    el(
      "table",
      {},
      el("thead", {}, el("tr", {}, ...headings.map((text) => el("th", { scope: "col" }, text)))),
      el("tbody", {}, ...rows),
    ),
    el("p", { class: "note" }, block("k", "j"), " is block j of the file that user k asked for."),
  ];
}

export function explainStar({ row, user }, inHelper, { users, helpers }) {
  const node = users[user - 1];
  const where = inHelper
    ? `${roleAndName("Helper", helpers[node.helper - 1])} holds block ${row} of every file, for all of its users.`
    : `${roleAndName("User", node)} holds block ${row} of every file in its own cache.`;
  const kind = inHelper ? "★ Helper row" : "☆ Private row";
  return [
    el("h3", {}, `${kind} ${row} `, el("small", {}, `of ${roleAndName("user", node)}`)),
    el("p", {}, `${where} So no packet has to carry `, block(user, row), "."),
    el("p", { class: "note" }, "Point at an integer to see its XOR."),
  ];
}

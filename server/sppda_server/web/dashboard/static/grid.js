// A table of only the cells in view. It sticks to the corner of a scrolling box, whose position
// picks the first row and column. So an array of any size costs a few hundred elements.

import { Answers } from "./api.js";
import { el, setText } from "./dom.js";
import { count, nodeName } from "./format.js";

export const HELPER_STAR = -1;

const TILE = { rows: 128, users: 64 };
const ROW_PX = 32;
const HEAD_PX = 50;
const DIGIT_PX = 8.5;
const LETTER_PX = 6.5;
const MOST_LETTERS = 10; // of a name above a column
const MOST_SCROLL_PX = 8e6; // browsers cap an element's height

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const range = (first, length) => Array.from({ length }, (_, index) => first + index);
const cellId = ({ row, user }) => `cell-${row}-${user}`;

/** Where a view starts to show `wanted`: after a step it follows, and after a jump it centres. */
function startShowing(wanted, start, shown, all) {
  const nearest = clamp(start, wanted - shown + 1, wanted);
  if (Math.abs(nearest - start) <= shown) return nearest;
  return clamp(wanted - Math.floor(shown / 2), 1, all - shown + 1);
}

export class Grid {
  #first = { row: 1, user: 1 };
  #shown = { rows: 1, users: 1 };
  #marks = () => "";
  #cursor;

  /** `on.point` and `on.choose` are given a cell. `on.load` says that more values are known. */
  constructor(frame, state, on) {
    this.state = state;
    this.tiles = new Answers("cells", 64, () => {
      this.draw();
      on.load();
    });
    this.labelPx = 26 + DIGIT_PX * Math.max(2, String(state.F).length);
    this.roomy = state.K <= 6;
    const digits = Math.max(String(state.S).length, String(state.K).length + 1);
    const letters = Math.min(MOST_LETTERS, Math.max(...state.users.map(({ name }) => name.length)));
    this.columnPx = Math.max(this.roomy ? 52 : 38, 12 + DIGIT_PX * digits, 8 + LETTER_PX * letters);
    this.table = el("table", { role: "none" });
    this.extent = el("div", {}, this.table);
    const attributes = {
      id: "grid",
      role: "grid",
      tabindex: 0,
      "aria-label": "The array. Arrow keys move between cells.",
      "aria-rowcount": state.F + 2,
      "aria-colcount": state.K + 1,
    };
    this.box = el("div", attributes, this.extent);
    this.extent.style.width = `${this.labelPx + state.K * this.columnPx}px`;
    this.extent.style.height = `${Math.min(MOST_SCROLL_PX, HEAD_PX + state.F * ROW_PX)}px`;
    this.caption = el("p", { id: "grid-caption", class: "note" });
    frame.replaceChildren(this.box, this.caption);
    this.#listen(on);
    this.observer = new ResizeObserver(() => this.draw());
    this.observer.observe(this.box);
  }

  close() {
    this.observer.disconnect();
    this.tiles.onArrival = () => {};
  }

  /** A packet's number, 0 for a private star or HELPER_STAR. Undefined while it loads. */
  value({ row, user }) {
    const [down, across] = [(row - 1) % TILE.rows, (user - 1) % TILE.users];
    return this.tiles.get({ row: row - down, user: user - across, ...TILE })?.[down]?.[across];
  }

  /** `marks` gives the highlight, if any, of a cell and its value. */
  highlight(cursor, marks) {
    [this.#cursor, this.#marks] = [cursor, marks];
    this.#paint();
  }

  reveal({ row, user }) {
    const [first, { rows, users }, { box, state }] = [this.#first, this.#shown, this];
    const top = startShowing(row, first.row, rows, state.F);
    const left = startShowing(user, first.user, users, state.K);
    const [mostTop, mostLeft] = this.#travel();
    if (top !== first.row) box.scrollTop = (mostTop * (top - 1)) / (state.F - rows);
    if (left !== first.user) box.scrollLeft = (mostLeft * (left - 1)) / (state.K - users);
    this.#first = { row: top, user: left };
    this.scrolledTo = `${box.scrollTop},${box.scrollLeft}`;
    this.draw();
  }

  draw() {
    const { box, state } = this;
    if (!box.clientWidth) return;
    const fit = (pixels, each, most) => clamp(Math.floor((pixels + 1) / each), 1, most);
    const rows = fit(box.clientHeight - HEAD_PX, ROW_PX, state.F);
    const users = fit(box.clientWidth - this.labelPx, this.columnPx, state.K);
    this.#shown = { rows, users };
    this.#first.row = Math.min(this.#first.row, state.F - rows + 1);
    this.#first.user = Math.min(this.#first.user, state.K - users + 1);
    const columns = range(this.#first.user, users);
    const corner = el("col");
    corner.style.width = `${this.labelPx}px`;
    this.table.style.width = `${box.clientWidth}px`;
    this.table.replaceChildren(
      el("colgroup", {}, corner),
      el("thead", {}, ...this.#headings(columns)),
      el("tbody", {}, ...range(this.#first.row, rows).map((row) => this.#row(row, columns))),
    );
    const part = (noun, first, shown, all) =>
      shown < all && `${noun} ${count(first)}–${count(first + shown - 1)} of ${count(all)}`;
    const parts = [
      part("Rows", this.#first.row, rows, state.F),
      part("Users", this.#first.user, users, state.K),
      "Point at an integer; click to keep it.",
    ];
    setText(this.caption, parts.filter(Boolean).join(" · "));
    this.#paint();
  }

  #travel() {
    const { box } = this;
    return [box.scrollHeight - box.clientHeight, box.scrollWidth - box.clientWidth];
  }

  #scrolled() {
    const { box, state } = this;
    // In a very long array a pixel is several rows, so `reveal` knows better than the position.
    if (this.scrolledTo === `${box.scrollTop},${box.scrollLeft}`) return;
    this.scrolledTo = undefined;
    const [mostTop, mostLeft] = this.#travel();
    const at = (pixels, most, hidden) => 1 + Math.round(clamp(pixels / (most || 1), 0, 1) * hidden);
    const row = at(box.scrollTop, mostTop, state.F - this.#shown.rows);
    const user = at(box.scrollLeft, mostLeft, state.K - this.#shown.users);
    if (row === this.#first.row && user === this.#first.user) return;
    this.#first = { row, user };
    this.draw();
  }

  #startsGroup(user) {
    const { helpers, users } = this.state;
    return user > this.#first.user && helpers[users[user - 1].helper - 1].users[0] === user;
  }

  #headings(columns) {
    const spans = new Map();
    for (const user of columns) {
      const { helper } = this.state.users[user - 1];
      spans.set(helper, (spans.get(helper) ?? 0) + 1);
    }
    const heading = (text, more) => el("th", { role: "columnheader", ...more }, text);
    const named = (role, node, roomy, more) =>
      heading(node.name || `${roomy ? `${role} ` : role[0]}${node.id}`, {
        title: nodeName(role, node),
        ...more,
      });
    const helpers = [...spans].map(([helper, colspan]) =>
      named("Helper", this.state.helpers[helper - 1], colspan > 1, { colspan, class: "span" }),
    );
    const users = columns.map((user) => named("User", this.state.users[user - 1], this.roomy));
    return [
      el("tr", { role: "row", "aria-rowindex": 1 }, heading(""), ...helpers),
      el("tr", { role: "row", "aria-rowindex": 2 }, heading("Row"), ...users),
    ];
  }

  #row(row, columns) {
    const cells = columns.map((user) => {
      const value = this.value({ row, user });
      let [kind, text, label] = ["packet", String(value), `packet ${value}`];
      if (value === undefined) [kind, text, label] = ["loading", "", "loading"];
      if (value === HELPER_STAR) [kind, text, label] = ["helper", "★", "helper row"];
      if (value === 0) [kind, text, label] = ["private", "☆", "private row"];
      const attributes = {
        id: cellId({ row, user }),
        role: "gridcell",
        class: this.#startsGroup(user) ? `${kind} edge` : kind,
        "aria-colindex": user + 1,
        "aria-label": label,
      };
      return Object.assign(el("td", attributes, text), { place: { row, user }, value });
    });
    const heading = el("th", { role: "rowheader" }, String(row));
    return el("tr", { role: "row", "aria-rowindex": row + 2 }, heading, ...cells);
  }

  #paint() {
    const current = this.#cursor ? cellId(this.#cursor) : "";
    this.box.removeAttribute("aria-activedescendant");
    for (const cell of this.table.querySelectorAll("td")) {
      cell.dataset.mark = this.#marks(cell.place, cell.value);
      cell.ariaSelected = cell.id === current;
      if (cell.id === current) this.box.setAttribute("aria-activedescendant", current);
    }
  }

  #listen(on) {
    const { box, state } = this;
    const placeOf = (event) => event.target.closest("td")?.place;
    box.addEventListener("scroll", () => this.#scrolled());
    box.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "touch") on.point(placeOf(event));
    });
    box.addEventListener("pointerleave", () => on.point(undefined));
    box.addEventListener("click", (event) => placeOf(event) && on.choose(placeOf(event)));
    box.addEventListener("keydown", (event) => {
      const far = event.ctrlKey || event.metaKey ? state.F : 0;
      const step = {
        ArrowUp: [-1, 0],
        ArrowDown: [1, 0],
        ArrowLeft: [0, -1],
        ArrowRight: [0, 1],
        PageUp: [-this.#shown.rows, 0],
        PageDown: [this.#shown.rows, 0],
        Home: [-far, -state.K],
        End: [far, state.K],
      }[event.key];
      if (!step || event.altKey) return;
      event.preventDefault();
      const { row, user } = this.#cursor ?? this.#first;
      on.choose({ row: clamp(row + step[0], 1, state.F), user: clamp(user + step[1], 1, state.K) });
    });
  }
}

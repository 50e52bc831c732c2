// Joins the grid to the explanation. The mouse previews a cell; a click, tap or key chooses one.

import { Answers } from "./api.js";
import { byId } from "./dom.js";
import { explainPacket, explainStar } from "./explain.js";
import { Grid, HELPER_STAR } from "./grid.js";

export class ArrayPanel {
  #chosen = { row: 1, user: 1 };
  #pointed;
  #sought;
  #explained;

  constructor(state) {
    this.state = state;
    this.packets = new Answers("packet", 256, () => this.#update());
    this.grid = new Grid(byId("grid-frame"), state, {
      point: (cell) => this.#point(cell),
      choose: (cell) => this.#choose(cell),
      load: () => this.#update(),
    });
    byId("array").classList.toggle("wide", state.K > 8);
    byId("explanation").replaceChildren();
    this.#offer("find-row", state.F, (row) => this.#choose({ row, user: this.#chosen.user }));
    this.#offer("find-packet", state.S, (number) => this.#seek(number));
    this.#seek(state.S ? 1 : undefined);
  }

  close() {
    this.grid.close();
    this.packets.onArrival = () => {};
  }

  /** Asks again for whatever did not load while the server was away. */
  retry() {
    if (!this.packets.failed && !this.grid.tiles.failed) return;
    this.packets.failed = this.grid.tiles.failed = false;
    this.grid.draw();
    this.#update();
  }

  #offer(id, most, go) {
    const form = byId(id);
    const input = Object.assign(form.querySelector("input"), { max: most, value: "" });
    form.hidden = !most || (this.state.F <= 10 && this.state.K <= 8);
    input.onchange = () => input.validity.valid && go(input.valueAsNumber);
    form.onsubmit = (event) => {
      event.preventDefault();
      input.onchange();
    };
  }

  #seek(number) {
    this.#sought = number;
    this.#update();
  }

  #point(cell) {
    if (cell === this.#pointed) return;
    this.#pointed = cell;
    this.#update();
  }

  #choose(cell) {
    this.#chosen = cell;
    this.#pointed = this.#sought = undefined;
    this.grid.reveal(cell);
    this.#update();
  }

  #update() {
    if (this.#sought) {
      const found = this.packets.get({ number: this.#sought });
      if (found) this.#choose(found.terms[0]);
      return;
    }
    const cell = this.#pointed ?? this.#chosen;
    const value = this.grid.value(cell);
    const packet = value > 0 ? this.packets.get({ number: value }) : undefined;
    const rows = new Set(packet?.terms.map((term) => term.row));
    this.grid.highlight(cell, ({ row, user }, other) => {
      if (value > 0 && other === value) return "term";
      return user === cell.user && rows.has(row) ? "cancels" : "";
    });
    const key = `${cell.row},${cell.user}`;
    if (key === this.#explained || !(packet || value <= 0)) return;
    this.#explained = key;
    byId("explanation").replaceChildren(
      ...(packet
        ? explainPacket(packet, cell.user, this.state)
        : explainStar(cell, value === HELPER_STAR, this.state)),
    );
  }
}

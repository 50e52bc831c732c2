// How far placement has come, while there is any to do.

import { byId, el, newBar, setBar, setText } from "./dom.js";
import { bytes, duration } from "./format.js";

const [text, bar] = [el("span"), newBar()];
byId("placement").replaceChildren(text, bar);

export function showPlacement({ placement }) {
  const { state, progress, bytes_left: left, seconds_left: seconds, hours } = placement;
  const lead = {
    waiting: "Placement waits briefly for more nodes",
    paused: `Placement is paused outside the hours ${hours}`,
    stalled: "Placement is stalled",
  };
  const facts = [
    `${Math.floor(100 * progress)}% placed`,
    `${bytes(left)} to send`,
    seconds === null ? "" : `about ${duration(seconds)} left`,
  ];
  byId("placement").hidden = !left;
  setText(text, `${lead[state] ?? "Placing"}: ${facts.filter(Boolean).join(" · ")}`);
  setBar(bar, progress);
}

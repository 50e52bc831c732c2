// The latest delivery: what the server sent, against what theory and uncoded delivery would take.

import { byId, setText, svg } from "./dom.js";
import { bytes, magnitude, plural, rounded } from "./format.js";

const SERIES = ["uncoded", "link", "theoretical"];
const MARGIN = { left: 62, right: 14, top: 10, bottom: 22 };

let samples = [];
let series = SERIES;
let drawn;

/** Round values from zero up to `most` or just beyond. */
export function ticks(most, steps, unit = 1) {
  const least = most / unit / steps;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = unit * power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= least);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

function plot(width, height) {
  const last = samples.at(-1);
  const most = Math.max(4, ...series.map((key) => last[key]));
  const sizes = ticks(most, 4, 1024 ** magnitude(most));
  const seconds = Math.max(last.seconds, 0.001);
  const times = ticks(seconds, width < 420 ? 4 : 6).filter((time) => time <= seconds);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => MARGIN.left + ((right - MARGIN.left) * time) / seconds;
  const y = (size) => bottom - ((bottom - MARGIN.top) * size) / sizes.at(-1);
  const points = (key) => samples.map((one) => `${x(one.seconds)},${y(one[key])}`).join(" ");
  return [
    ...sizes.flatMap((size) => [
      svg("line", { x1: MARGIN.left, x2: right, y1: y(size), y2: y(size) }),
      svg("text", { x: MARGIN.left - 8, y: y(size) + 4, "text-anchor": "end" }, bytes(size)),
    ]),
    ...times.map((time) =>
      svg("text", { x: x(time), y: height - 4, "text-anchor": "middle" }, `${rounded(time)} s`),
    ),
    svg("polygon", { points: `${points("link")} ${right},${bottom}` }),
    ...series.map((key) => svg("polyline", { class: key, points: points(key) })),
  ];
}

function draw() {
  const { clientWidth: width, clientHeight: height } = byId("plot");
  const picture = JSON.stringify([width, height, series, samples.at(-1)]);
  if (picture === drawn || !width) return;
  drawn = picture;
  const middle = { x: width / 2, y: height / 2, "text-anchor": "middle", class: "empty" };
  byId("chart").replaceChildren(
    ...(samples.length ? plot(width, height) : [svg("text", middle, "Nothing delivered yet")]),
  );
}

export function showTraffic(state) {
  samples = state.samples;
  // Theory counts S packets a round. Players' rounds are often not full, so it would mislead.
  series = SERIES.filter((key) => !state.video || key !== "theoretical");
  byId("figure-theoretical").parentNode.hidden = Boolean(state.video);
  const last = samples.at(-1);
  for (const key of SERIES) setText(byId(`figure-${key}`), last ? bytes(last[key]) : "–");
  const gain = last?.link && last.uncoded / last.link;
  setText(byId("figure-gain"), gain ? `${gain.toFixed(2)}×` : "–");
  const span = last?.seconds >= 59 ? "last minute" : `${last?.seconds.toFixed(1)} s`;
  const repair = last?.repair ? ` · ${bytes(last.repair)} repair` : "";
  const when = state.flowing ? "Live" : "Latest delivery";
  setText(byId("burst"), last ? `${when} · ${span}${repair}` : "");
  setText(
    byId("totals"),
    `Since start: ${bytes(state.link_bytes)} in ${plural(state.rounds, "round")} · ` +
      `${bytes(state.repair_bytes)} repair · ${bytes(state.placement_bytes)} placement`,
  );
  draw();
}

new ResizeObserver(draw).observe(byId("plot"));

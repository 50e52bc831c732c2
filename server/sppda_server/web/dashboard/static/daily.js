// The chart of each day's served bytes and link bytes. Dates are the server's, as ISO text.

import { request } from "./api.js";
import { ticks } from "./chart.js";
import { byId, el, setText, svg } from "./dom.js";
import { bytes, magnitude, signedBytes, siteName } from "./format.js";

const MARGIN = { left: 62, right: 4, top: 10, bottom: 22 };
const DAY_MS = 86400000;
const LABEL_PX = 64;
const NOTHING = { served_bytes: 0, link_bytes: 0, saved_bytes: 0 };

const [siteChoice, spanChoice] = [byId("daily-site"), byId("daily-span")];
let savings, asked, offered, drawn, pointed;
let past = new Map();
let shown = [];

/** Today comes with every poll. Other days are fetched again only when they may have changed. */
async function fetchPast() {
  const { since, date, today, total } = savings;
  const key = [since, date, total.link_bytes - today.link_bytes, spanChoice.value].join();
  if (key === asked) return;
  asked = key;
  const answer = await request("../v1/savings", { days: spanChoice.value }).catch(() => null);
  if (key !== asked) return;
  if (!answer) return void (asked = undefined);
  past = new Map(answer.days.map((day) => [day.date, day]));
  draw();
}

function figuresOn(date) {
  const site = siteChoice.value;
  if (date === savings.date) {
    return (site ? savings.sites.find(({ name }) => name === site) : savings).today;
  }
  const day = past.get(date);
  if (!day || !site) return day ?? NOTHING;
  return Object.hasOwn(day.sites, site) ? day.sites[site] : NOTHING;
}

function chosenDays() {
  const length = Number(spanChoice.value);
  return Array.from({ length }, (_, index) => {
    const time = Date.parse(savings.date) - (length - 1 - index) * DAY_MS;
    const date = new Date(time).toISOString().slice(0, 10);
    return { ...figuresOn(date), date };
  });
}

const shortDate = (date) =>
  new Date(date).toLocaleDateString("en", { month: "short", day: "numeric", timeZone: "UTC" });

function plot(width, height, most) {
  const sizes = ticks(Math.max(4, most), 4, 1024 ** magnitude(most));
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const step = (right - MARGIN.left) / shown.length;
  const x = (index) => MARGIN.left + step * index;
  const y = (size) => bottom - ((bottom - MARGIN.top) * size) / sizes.at(-1);
  const bar = (kind, index, share, from, to) =>
    svg("rect", {
      class: kind,
      x: x(index + (1 - share) / 2),
      width: step * share,
      y: y(to),
      height: y(from) - y(to),
    });
  const every = Math.ceil(LABEL_PX / step);
  const label = ({ date }, index) => {
    const ago = shown.length - 1 - index;
    const place = { x: Math.min(x(index + 0.5), width - 16), y: height - 4, "text-anchor": "middle" };
    return ago % every ? [] : svg("text", place, ago ? shortDate(date) : "Today");
  };
  const bars = ({ date, served_bytes: served, link_bytes: link }, index) =>
    svg(
      "g",
      { "data-date": date },
      bar("column", index, 1, 0, sizes.at(-1)),
      bar("served", index, 0.84, 0, served),
      bar("carried", index, 0.5, 0, Math.min(link, served)),
      ...(link > served ? [bar("loss", index, 0.5, served, link)] : []),
    );
  return [
    ...sizes.flatMap((size) => [
      svg("line", { x1: MARGIN.left, x2: right, y1: y(size), y2: y(size) }),
      svg("text", { x: MARGIN.left - 8, y: y(size) + 4, "text-anchor": "end" }, bytes(size)),
    ]),
    ...shown.flatMap(label),
    ...shown.map(bars),
  ];
}

function showDetail() {
  const day = shown.find(({ date }) => date === pointed);
  const sum = (key) => (day ? [day] : shown).reduce((total, one) => total + one[key], 0);
  setText(
    byId("daily-detail"),
    `${day?.date ?? `These ${shown.length} days`}: ${bytes(sum("served_bytes"))} served · ` +
      `${bytes(sum("link_bytes"))} on the link · ${signedBytes(sum("saved_bytes"))} saved`,
  );
}

function draw() {
  const { clientWidth: width, clientHeight: height } = byId("daily-plot");
  if (!savings || !width) return;
  shown = chosenDays();
  const sizes = shown.flatMap((day) => [day.served_bytes, day.link_bytes]);
  const picture = [width, height, savings.date, sizes].join();
  if (picture === drawn) return;
  drawn = picture;
  const most = Math.max(...sizes);
  const middle = { x: width / 2, y: height / 2, "text-anchor": "middle", class: "empty" };
  byId("daily-chart").replaceChildren(
    ...(most ? plot(width, height, most) : [svg("text", middle, "Nothing on these days")]),
  );
  showDetail();
}

function offerSites() {
  const names = savings.sites.map(({ name }) => name);
  if (offered === JSON.stringify(names)) return;
  offered = JSON.stringify(names);
  const chosen = siteChoice.value;
  siteChoice.replaceChildren(
    el("option", { value: "" }, "All sites"),
    ...names.map((name) => el("option", { value: name }, siteName(name))),
  );
  siteChoice.value = names.includes(chosen) ? chosen : "";
}

export function showDaily(latest) {
  savings = latest;
  offerSites();
  fetchPast();
  draw();
}

for (const choice of [siteChoice, spanChoice]) {
  choice.addEventListener("change", () => showDaily(savings));
}
for (const type of ["pointermove", "pointerdown", "mouseleave"]) {
  byId("daily-chart").addEventListener(type, ({ target }) => {
    pointed = target.closest("g")?.dataset.date;
    showDetail();
  });
}
new ResizeObserver(draw).observe(byId("daily-plot"));

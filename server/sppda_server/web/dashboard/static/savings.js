// What has been saved today and in all, by the whole network and by each site.

import { showDaily } from "./daily.js";
import { byId, el, setText } from "./dom.js";
import { bytes, signedBytes, siteName } from "./format.js";

const rows = [];

/** A share is given only of a gain. A loss can be any multiple of what was served. */
const shareOf = ({ served_bytes: served, saved_bytes: saved }) =>
  saved > 0 ? `${Math.floor((100 * saved) / served)}%` : "";

function setSaved(node, figures) {
  const share = shareOf(figures);
  if (!node.children.length) node.append(el("span"), el("small"));
  setText(node.firstChild, signedBytes(figures.saved_bytes));
  setText(node.lastChild, share && ` ${share}`);
  node.dataset.sign = Math.sign(figures.saved_bytes);
}

function showFigure(id, figures) {
  const [, amount, note] = byId(id).children;
  setSaved(amount, figures);
  setText(note, `${bytes(figures.served_bytes)} served · ${bytes(figures.link_bytes)} on the link`);
}

const newRow = () => el("tr", {}, el("th", { scope: "row" }), ...[1, 2, 3, 4].map(() => el("td")));

function showSites(sites) {
  if (rows.length !== sites.length) {
    rows.splice(0, rows.length, ...sites.map(newRow));
    byId("sites").tBodies[0].replaceChildren(...rows);
  }
  sites.forEach((site, index) => {
    const [name, today, served, link, total] = rows[index].cells;
    name.title = siteName(site.name) + (site.present ? "" : " (left)");
    setText(name, name.title);
    setSaved(today, site.today);
    setText(served, bytes(site.total.served_bytes));
    setText(link, bytes(site.total.link_bytes));
    setSaved(total, site.total);
  });
}

function adviceOn({ served_bytes: served, saved_bytes: saved }) {
  const placement = "Filling the caches costs bytes first, and reading can earn them back.";
  if (!served) return `No reader has been served yet. ${placement}`;
  return saved < 0 ? `So far the link has carried more than was served. ${placement}` : "";
}

function showUnlessEmpty(id, text) {
  byId(id).hidden = !text;
  setText(byId(id), text);
}

export function showSavings({ savings }) {
  const meaning = "Bytes served to readers, less all bytes on the link";
  setText(byId("savings-since"), `${meaning}, since ${savings.since}`);
  showFigure("saved-today", savings.today);
  showFigure("saved-total", savings.total);
  showSites(savings.sites);
  const problem = savings.problem && `The savings are not being stored: ${savings.problem}`;
  showUnlessEmpty("savings-problem", problem);
  showUnlessEmpty("savings-advice", adviceOn(savings.total));
  showDaily(savings);
}

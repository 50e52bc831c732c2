// Each user's progress: its open downloads, or else the file that the button last sent it for.

import { byId, el, newBar, setBar, setText } from "./dom.js";
import { bytes, count, nodeName } from "./format.js";
import { healthOf } from "./topology.js";

const rows = [];

function newRow() {
  const [name, file, amount] = ["name", "file", "amount"].map((key) => el("span", { class: key }));
  const bar = newBar();
  return { item: el("li", {}, name, file, amount, bar), name, file, amount, bar };
}

function running(files) {
  const [done, size] = ["done", "size"].map((key) => files.reduce((sum, one) => sum + one[key], 0));
  return {
    kind: "running",
    file: files[0].name + (files.length > 1 ? ` and ${files.length - 1} more` : ""),
    amount: `${bytes(done)} of ${bytes(size)}`,
    share: size ? done / size : 0,
  };
}

function progressOf(user, fetched) {
  if (!user.connected || user.silent) {
    return { kind: "away", file: "", amount: healthOf(user)[1], share: 0 };
  }
  if (user.downloads.length) return running(user.downloads);
  if (!fetched) {
    return { kind: "idle", file: "idle", amount: `${bytes(user.served_bytes)} received`, share: 0 };
  }
  if (fetched.state === "running") return running([fetched]);
  const amount =
    fetched.state === "verified"
      ? `✓ ${bytes(fetched.size)} verified`
      : `✕ stopped at ${bytes(fetched.done)}`;
  return { kind: fetched.state, file: fetched.name, amount, share: fetched.done / fetched.size };
}

export function showUsers(state) {
  if (rows.length !== state.users.length) {
    rows.splice(0, rows.length, ...state.users.map(newRow));
    byId("users").replaceChildren(...rows.map((row) => row.item));
  }
  let downloading = 0;
  state.users.forEach((user, index) => {
    const { kind, file, amount, share } = progressOf(user, state.fetches[user.id]);
    const row = rows[index];
    row.item.className = kind;
    row.item.title = `${bytes(user.served_bytes)} received in all`;
    row.file.title = file;
    setText(row.name, nodeName("User", user));
    setText(row.file, file);
    setText(row.amount, amount);
    setBar(row.bar, share);
    downloading += kind === "running";
  });
  const connected = state.users.filter((user) => user.connected).length;
  const busy = downloading ? ` · ${count(downloading)} downloading` : "";
  setText(byId("user-summary"), `${count(connected)} of ${count(state.K)} connected${busy}`);
}

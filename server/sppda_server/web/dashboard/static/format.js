// Numbers and names for people.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

export const count = (number) => number.toLocaleString("en");

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const rounded = (number) => String(Number(number.toPrecision(number < 1000 ? 3 : 6)));

/** The power of 1024 in which a size is written. */
export const magnitude = (size) => (size < 1 ? 0 : Math.floor(Math.log2(size) / 10));

export function bytes(size) {
  const value = size / 1024 ** magnitude(size);
  return `${value < 1000 ? rounded(value) : Math.round(value)}\u00a0${UNITS[magnitude(size)]}`;
}

export function bitrate(bits) {
  const [value, unit] = bits < 999500 ? [bits / 1e3, "kbit/s"] : [bits / 1e6, "Mbit/s"];
  return `${value < 1000 ? rounded(value) : count(Math.round(value))}\u00a0${unit}`;
}

export function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))}\u00a0s`;
  const hours = minutes < 60 ? "" : `${Math.floor(minutes / 60)}\u00a0h `;
  return `${hours}${minutes % 60}\u00a0min`;
}

export const signedBytes = (size) => `${size < 0 ? "−" : ""}${bytes(Math.abs(size))}`;

/** For a label, where the role is plain from its place. */
export const nodeName = (role, node) => node.name || `${role} ${node.id}`;

/** For a sentence. */
export const roleAndName = (role, node) => `${role} ${node.name || node.id}`;

/** A site without a name goes by its helper's number. */
export const siteName = (name) => (/^\d+$/.test(name) ? `Site ${name}` : name);

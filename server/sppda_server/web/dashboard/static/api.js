// Requests to the server. The token travels only in the Authorization header.

const TIMEOUT_MS = 5000;
const KEY = "sppda-token";

/** An answer other than success. Any other error means that the server did not answer. */
export class Refusal extends Error {
  constructor(status, text) {
    super(text.trim());
    this.status = status;
  }
}

let token = "";
try {
  token = sessionStorage.getItem(KEY) ?? "";
} catch {
  // Storage is switched off, so the token lasts until the page is reloaded.
}

export const hasToken = () => token !== "";

export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem(KEY, value);
  } catch {
    // As above.
  }
}

export async function request(route, query = {}, method = "GET") {
  const url = new URL(`dashboard/${route}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  const response = await fetch(url, {
    method,
    // No other site's page can send the first, so it vouches for this one behind any proxy.
    headers: { "Sppda-Page": "1", ...(token && { Authorization: `Bearer ${token}` }) },
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response.json();
}

/** Remembers the latest answers of one route, and asks for each only once at a time. */
export class Answers {
  #known = new Map();
  #asked = new Set();

  constructor(route, most, onArrival) {
    Object.assign(this, { route, most, onArrival });
    this.failed = false;
  }

  /** The answer if it is here. Otherwise undefined, and `onArrival` is called when it comes. */
  get(query) {
    const key = Object.values(query).join();
    if (!this.#known.has(key) && !this.#asked.has(key)) this.#ask(key, query);
    return this.#known.get(key);
  }

  async #ask(key, query) {
    this.#asked.add(key);
    try {
      this.#known.set(key, await request(this.route, query));
    } catch {
      this.failed = true;
      return;
    } finally {
      this.#asked.delete(key);
    }
    if (this.#known.size > this.most) this.#known.delete(this.#known.keys().next().value);
    this.onArrival();
  }
}

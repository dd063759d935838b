// Calls the admin API, and keeps its token for as long as the tab is open.

/** @typedef {import("./types.js").Row} Row */
/** @typedef {import("./types.js").SwapReport} SwapReport */

const TOKEN = "mullion-token";
const TOKEN_FORM = /^[!-~]+$/;
const PATIENCE_MILLIS = 10_000;

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

export const forgetToken = () => sessionStorage.removeItem(TOKEN);

/** Takes the token out of a link such as the demo prints. A fragment never reaches a server or its log. */
export function adoptTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token || !TOKEN_FORM.test(token)) return;
  sessionStorage.setItem(TOKEN, token);
  history.replaceState(null, "", location.pathname);
}

/** Keeps a token, if the daemon takes it. @param {string} token */
export async function tryToken(token) {
  if (!TOKEN_FORM.test(token)) throw new Error("a token is printable ASCII with no spaces");
  await call("v1/recent", {}, token);
  sessionStorage.setItem(TOKEN, token);
}

/**
 * A 64-bit key would be shown wrongly as a float.
 * @type {(name: string, value: unknown, context?: {source?: string}) => unknown}
 */
const keepDigits = (_, value, { source = "" } = {}) =>
  typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? BigInt(source) : value;

/**
 * @param {string} path
 * @param {{method?: string, body?: BodyInit, headers?: Record<string, string>, signal?: AbortSignal}} [request]
 * @param {string | null} [token]
 */
async function call(path, request = {}, token = sessionStorage.getItem(TOKEN)) {
  const headers = { ...request.headers, ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...request, headers });
  const text = await response.text();
  if (response.ok) return JSON.parse(text, keepDigits);
  if (response.status === 401 && token === sessionStorage.getItem(TOKEN)) forgetToken();
  if (!response.headers.get("content-type")?.includes("json")) throw new Error(`HTTP status ${response.status}`);
  const { message, help } = JSON.parse(text).error;
  throw new Error(help && response.status !== 401 ? `${message}\nhelp: ${help}` : message);
}

/** @param {string} path */
const poll = (path) => call(path, { signal: AbortSignal.timeout(PATIENCE_MILLIS) });

/** @type {() => Promise<import("./types.js").Status>} */
export const status = () => poll("v1/status");

/** @type {(after: number) => Promise<{samples: import("./types.js").Sample[], rates: import("./types.js").Rates}>} */
export const samplesAfter = (after) => poll(`v1/history?after=${after}`);

/** @type {() => Promise<Record<string, Row[]>>} */
export const recent = () => poll("v1/recent");

/** @type {(step: string, key: string[]) => Promise<{live: Row[], shadow: Row[] | null, member?: string, task?: string}>} */
export const openWindows = (step, key) =>
  call(`v1/steps/${encodeURIComponent(step)}/state?${new URLSearchParams(key.map((value) => ["key", value]))}`);

/** @type {(target: string, verb: "promote" | "rollback") => Promise<SwapReport>} */
export const change = (target, verb) => call(`v1/operators/${encodeURIComponent(target)}/${verb}`, { method: "POST" });

/**
 * With neither a file nor a built-in's name, the running component gets the settings.
 * @type {(target: string, operator: File | string, set: Record<string, unknown>, mode: string) => Promise<SwapReport>}
 */
export function swap(target, operator, set, mode) {
  const path = `v1/operators/${encodeURIComponent(target)}/swap`;
  if (operator instanceof File) {
    const query = new URLSearchParams({ mode, set: JSON.stringify(set) });
    return call(`${path}?${query}`, { method: "POST", body: operator, headers: { "content-type": "application/wasm" } });
  }
  const body = JSON.stringify({ built_in: operator || undefined, set, mode });
  return call(path, { method: "POST", body, headers: { "content-type": "application/json" } });
}

/** @param {unknown} error */
export const reasonOf = (error) => (error instanceof Error ? error.message : String(error));

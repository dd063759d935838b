// Calls the admin API, and keeps its token for as long as the tab is open.

/** @typedef {import("./types.js").ChangePlan} ChangePlan */
/** @typedef {import("./types.js").Row} Row */
/** @typedef {import("./types.js").Seen} Seen */
/** @typedef {import("./types.js").SwapReport} SwapReport */

const TOKEN = "mullion-token";
const TOKEN_FORM = /^[!-~]+$/;
const OVERDUE_MILLIS = 1500;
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

/** The daemon did not answer, so it may or may not have got the request. */
export class Unanswered extends Error {}

/** Tells of `overdue`, a poll that should have had its answer by now, and `locked`, a kept token that was refused. */
export const events = new EventTarget();

/**
 * @param {string} path
 * @param {{method?: string, body?: BodyInit, headers?: Record<string, string>, signal?: AbortSignal}} [request]
 * @param {string | null} [token]
 */
async function call(path, request = {}, token = sessionStorage.getItem(TOKEN)) {
  const headers = { ...request.headers, ...(token && { authorization: `Bearer ${token}` }) };
  let response, text;
  try {
    response = await fetch(path, { ...request, headers });
    text = await response.text();
  } catch (cause) {
    throw new Unanswered(request.signal?.aborted ? "no answer in time" : "the connection failed", { cause });
  }
  if (response.status === 401 && token && token === sessionStorage.getItem(TOKEN)) {
    forgetToken();
    events.dispatchEvent(new Event("locked"));
  }
  let answer;
  try {
    answer = JSON.parse(text, keepDigits);
  } catch {
    // What is not JSON comes from a proxy.
  }
  if (response.ok && answer) return answer;
  if (!answer?.error?.code) throw new Unanswered(`HTTP status ${response.status}, and not from the daemon`);
  const { message, help } = answer.error;
  throw new Error(help && response.status !== 401 ? `${message}\nhelp: ${help}` : message);
}

/** @param {string} path */
function poll(path) {
  const overdue = setTimeout(() => events.dispatchEvent(new Event("overdue")), OVERDUE_MILLIS);
  return call(path, { signal: AbortSignal.timeout(PATIENCE_MILLIS) }).finally(() => clearTimeout(overdue));
}

/** @type {() => Promise<import("./types.js").Status>} */
export const status = () => poll("v1/status");

/** @type {(after: number) => Promise<{samples: import("./types.js").Sample[], rates: import("./types.js").Rates}>} */
export const samplesAfter = (after) => poll(`v1/history?after=${after}`);

/** @type {() => Promise<Record<string, Row[]>>} */
export const recent = () => poll("v1/recent");

/** @type {(step: string, key: string[]) => Promise<import("./types.js").OpenWindows>} */
export const openWindows = (step, key) =>
  call(`v1/steps/${encodeURIComponent(step)}/state?${new URLSearchParams(key.map((value) => ["key", value]))}`);

/**
 * The daemon refuses it unless the step is still as it was seen.
 * @param {Seen} seen
 * @param {"swap" | "promote" | "rollback"} verb
 * @param {string} [body]
 * @returns {Promise<SwapReport>}
 */
export function change({ target, revision }, verb, body = "{}") {
  const path = `v1/operators/${encodeURIComponent(target)}/${verb}?${new URLSearchParams({ expect: revision })}`;
  return call(path, { method: "POST", body, headers: { "content-type": "application/json" } });
}

/** @type {() => Promise<ChangePlan>} */
export const plan = () => call("v1/plan");

/** @type {(request: {drop_steps: string[], drop_sinks: string[], expect: string}) => Promise<ChangePlan>} */
export const apply = (request) =>
  call("v1/apply", { method: "POST", body: JSON.stringify(request), headers: { "content-type": "application/json" } });

/** @type {(file: File) => Promise<string>} */
const base64 = (file) =>
  new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split("base64,")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name} cannot be read, or has changed. Choose it again.`));
    reader.readAsDataURL(file);
  });

/**
 * With neither a file nor a built-in's name, the running component gets the settings. They go in the body, since a
 * proxy logs the URL.
 * @param {Seen} seen
 * @param {File | string} operator
 * @param {[name: string, json: string][]} settings As text, since parsing would round a long number.
 * @param {string} mode
 */
export async function swap(seen, operator, settings, mode) {
  const [kind, code] = operator instanceof File ? ["component", await base64(operator)] : ["built_in", operator || null];
  const set = settings.map(([name, json]) => `${JSON.stringify(name)}:${json}`).join(",");
  return change(seen, "swap", `{"${kind}":${JSON.stringify(code)},"set":{${set}},"mode":${JSON.stringify(mode)}}`);
}

/** @param {unknown} error */
export const reasonOf = (error) => (error instanceof Error ? error.message : String(error));

// What the page has to tell its reader, and the dialog that asks for the token.

import * as api from "./api.js";
import { control, html, part, show } from "./dom.js";
import { message } from "./tables.js";

const NOTICE_MILLIS = 20_000;

/** What the user asked for before the token was known. @type {(() => void) | undefined} */
let afterUnlocking;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let noticeTimer;

/** @param {string} name */
export const dialog = (name) => control(`${name}-dialog`, HTMLDialogElement);

/** @param {Element} content */
export function notify(content) {
  part("notice").hidden = false;
  clearTimeout(noticeTimer);
  // A warning or a failure stays until it is dismissed.
  if (content.classList.contains("good")) noticeTimer = setTimeout(() => (part("notice").hidden = true), NOTICE_MILLIS);
  show("notice", content, html("button", { "data-action": "dismiss" }, "Dismiss"));
}

/**
 * Runs a request, unless one from the same part of the page is under way.
 * @param {string} id
 * @param {() => Promise<void>} request
 */
export async function once(id, request) {
  if (part(id).ariaBusy === "true") return;
  part(id).ariaBusy = "true";
  await request().finally(() => (part(id).ariaBusy = "false"));
}

/** @type {(id: string, request: (event: SubmitEvent) => Promise<void>) => void} */
export const onSubmit = (id, request) =>
  part(id).addEventListener("submit", (event) => {
    event.preventDefault();
    void once(id, () => request(event));
  });

/** @param {() => void} [action] */
export function withToken(action) {
  if (api.hasToken()) return action?.();
  afterUnlocking = action;
  show("token-error");
  dialog("token").showModal();
}

/** @param {() => Promise<void>} refresh */
export function listenForTokens(refresh) {
  const refused = "The daemon does not take this tab's token any more. Unless it is given one, it makes another at each start.";
  api.events.addEventListener("locked", () => {
    show("locked", message(refused, "warn"), html("button", { "data-action": "unlock" }, "Enter token"));
  });
  onSubmit("token", async () => {
    try {
      await api.tryToken(control("token-text", HTMLInputElement).value.trim());
    } catch (error) {
      return show("token-error", message(api.reasonOf(error), "bad"));
    }
    control("token", HTMLFormElement).reset();
    dialog("token").close();
    await refresh();
    afterUnlocking?.();
  });
}

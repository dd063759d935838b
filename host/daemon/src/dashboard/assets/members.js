// Who does what in a cluster.

import { html, part, show } from "./dom.js";
import { counted, secondsBetween, span } from "./format.js";
import { table, tag } from "./tables.js";

/** @param {import("./types.js").Status} status */
export function showMembers({ member: own, members, unowned_tasks: unowned = [], time: now }) {
  part("cluster").hidden = !members;
  if (!members) return;
  const tasks = members.flatMap((member) => member.tasks);
  const running = tasks.filter(({ phase }) => phase === "running").length;
  show("tasks", `${running} of ${counted(tasks.length + unowned.length, "task")} running`);
  const rows = members.map((member) => {
    const silence = span(Math.max(0, Math.floor(secondsBetween(member.last_heard, now))));
    const heard = member.silent ? tag(`silent for ${silence}`, "warn") : `${silence} ago`;
    const tags = member.tasks.map(({ name, phase }) => (phase === "running" ? tag(name) : tag(`${name} ${phase}`, "info")));
    return [html("code", {}, member.id), member.admin ?? "–", member.id === own ? "this one" : heard, tags];
  });
  if (unowned.length) rows.push(["No owner", "", "", unowned.map((name) => tag(name, "warn"))]);
  show("members", table([["Member"], ["Admin address"], ["Last heard"], ["Tasks", "tasks"]], rows));
}

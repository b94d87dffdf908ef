// Checks that a refused call changes nothing.
import { isDeepStrictEqual } from "node:util";
import { findLogEntries, hasEnded } from "./job-records.js";

/** The fields of a job that neither time nor a worker can have changed during the call. */
function listStableFields(was, now) {
  const always = ["input", "priority", "retries", "expires", "steps"];
  if (hasEnded(was)) return [...always, "state", "result", "error", "started", "finished"];
  return was.delayed > now ? [...always, "delayed"] : always;
}

export function checkRefusals(harness) {
  for (const { type, id } of harness.log.filter(({ isRefused }) => isRefused)) {
    const [was, is] = [harness.before.get(id), harness.after.get(id)];
    const shown = (value) => (value instanceof Error ? value.message : value);
    const changed = listStableFields(was, harness.clock.now).filter(
      (field) => !isDeepStrictEqual(shown(was[field]), shown(is?.[field])),
    );
    harness.markReached(`${type} was refused`);
    if (type === "run" && hasEnded(was)) harness.markReached("run was refused for an ended job");
    if (changed.length > 0) harness.fail(`A refused ${type} changed ${changed} of job ${id}`);
  }
  for (const { input } of findLogEntries(harness, "enqueue refused")) {
    harness.markReached("enqueue was refused");
    const holder = [...harness.after.values()].find((info) => info.input.serial === input.serial);
    if (holder) harness.fail(`A refused enqueue left its input in job ${holder.id}`);
  }
}

// Checks that, while a worker runs, each tick of a schedule creates one job of the task that was
// last declared, unless `overlap` prevents it.
import { addRequest, hasEnded } from "./job-records.js";

/** Whether an earlier job of the schedule is a reason to skip a tick. */
function causesSkip(harness, info, task) {
  if (hasEnded(info)) return false;
  if (info.state === "running" || harness.after.get(info.id)?.state === "running") return true;
  const isOverdue = !info.started && info.expires <= harness.clock.now;
  return info.task === task && !isOverdue;
}

/** Checks each schedule's ticks, and adds the jobs that they created to the job records. */
export function checkTicks(harness) {
  for (const { name, lastRun, nextRun } of harness.storedSchedules) {
    const declared = harness.schedules.get(name);
    const { task, expire, hasChangedTask } = declared;
    const own = (infos) => [...infos.values()].filter(({ notes }) => notes.schedule?.name === name);
    const made = own(harness.after).filter(({ id }) => !harness.jobs.has(id));
    for (const { id, input } of made) {
      addRequest(harness, { id, task, input, options: { expire } });
      if (name === "wait") harness.jobs.get(id).series = `schedule of ${task}`;
      harness.markReached(
        hasChangedTask ? "a schedule fired after its task changed" : "a schedule fired",
      );
    }
    const hasTicked = lastRun?.getTime() !== declared.lastTick;
    declared.lastTick = lastRun?.getTime();
    const maySkip =
      name === "skip" && own(harness.before).some((info) => causesSkip(harness, info, task));
    if (hasTicked && made.length === 0 && maySkip) harness.markReached("a tick was skipped");
    else if (made.length !== Number(hasTicked) || made.some((info) => info.task !== task))
      harness.fail(
        `Schedule ${name} made [${made.map((info) => info.task)}] for ${Number(hasTicked)} ticks of ${task}`,
      );
    const mayWait =
      name === "wait" &&
      [...own(harness.before), ...own(harness.after)].some(
        (info) => info.state === "running" && hasChangedTask,
      );
    if (nextRun <= harness.clock.now && !mayWait && harness.workers.some(({ isOpen }) => isOpen))
      harness.fail(`Schedule ${name} is due, and no worker fires it`);
  }
}

// Checks that finished steps are not repeated, and that a job stays in the store while another job
// may still read it.

import { findLogEntries, hasEnded } from "./job-records.js";
import { RETENTION } from "./jobs.js";

export function checkSteps(harness) {
  for (const { type, attempt, name, isLate } of harness.log) {
    const job = attempt && harness.jobs.get(attempt.id);
    if (type === "started" && job.steps.size > 0) {
      harness.markReached("an attempt followed a finished step");
      if ([...job.steps.values()].some((step) => step.isLate))
        harness.markReached("an attempt followed a step that finished after its neighbour threw");
    }
    if (type === "step began" && job.steps.has(name))
      harness.fail(`Step ${name} of job ${job.id} had finished, and ran again`);
    if (type !== "step finished") continue;
    // The store refuses a cancelled attempt's step once the job has been retried and claimed again.
    // A worker with `prefetch` can claim and release a job within one step, unseen. A key prevents it.
    const wasRetried = !job.attempts.includes(attempt);
    const mayBeRefused =
      wasRetried && !job.key && harness.workers.some(({ prefetch }) => prefetch > 0);
    if (mayBeRefused && harness.after.get(job.id)?.steps[name] === undefined) continue;
    job.steps.set(name, { isLate: isLate && attempt.hasThrown });
  }
}

export function checkReads(harness) {
  for (const { attempt, id } of findLogEntries(harness, "child missing")) {
    if (!harness.jobs.get(id).isRemoved)
      harness.fail(`Job ${attempt.id} did not find its child ${id}`);
  }
  for (const { attempt, parents } of findLogEntries(harness, "parents read")) {
    for (const id of harness.jobs.get(attempt.id).parents) {
      const isFinished = (infos) => infos.get(id)?.state === "finished";
      if (!isFinished(harness.after)) continue;
      const { result } = parents.find((parent) => parent.id === id) ?? {};
      if (result === `result of ${id}`) harness.markReached("a handler read a parent's result");
      else if (isFinished(harness.before))
        harness.fail(`Job ${attempt.id} got ${result} as the result of its parent ${id}`);
    }
  }
}

export function checkPruning(harness) {
  const isRepair = findLogEntries(harness, "repaired").length > 0;
  const readers = [...harness.after.values()]
    .filter(({ state }) => state !== "finished")
    .map(({ id }) => harness.jobs.get(id));
  for (const [id, was] of harness.before) {
    const isStored = harness.after.has(id);
    if (harness.jobs.get(id).isRemoved) {
      if (isStored) harness.fail(`Job ${id} was removed, and is still there`);
      continue;
    }
    const isOld = hasEnded(was) && harness.clock.now - was.finished >= RETENTION[was.state];
    if (!isRepair || !isOld) {
      if (!isStored)
        harness.fail(`Job ${id} is gone, though it was neither removed nor due for pruning`);
      continue;
    }
    const child = readers.find((job) => job.parents.includes(id));
    const maker = readers.find((job) => job.child === id);
    if (isStored && child) harness.markReached("pruning kept a parent");
    if (isStored && maker) harness.markReached("pruning kept a child");
    if (isStored) continue;
    harness.markReached("a job was pruned");
    if (child || maker)
      harness.fail(`Job ${id} was pruned, though job ${(child ?? maker).id} reads it`);
  }
}

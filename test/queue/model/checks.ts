import { checkBatchWait } from "./check-batches.js";
import { checkEnds } from "./check-ends.js";
import { checkPostponements } from "./check-postponements.js";
import { checkRefusals } from "./check-refusals.js";
import { checkTicks } from "./check-schedules.js";
import { checkFairness, checkStarts } from "./check-starts.js";
import { checkPruning, checkReads, checkSteps } from "./check-stored.js";
import { checkHolds, checkPeriods, checkWaits } from "./check-waits.js";
import { findLogEntries, recordCalls } from "./job-records.js";

/** Checks every invariant against what the user observed in the current step. */
export function checkStep(harness) {
  for (const { attempt, error } of findLogEntries(harness, "unexpected error"))
    harness.fail(`The handler of job ${attempt.id} threw ${error.stack}`);
  checkTicks(harness);
  checkPeriods(harness);
  recordCalls(harness);
  const unknown = [...harness.after.keys()].filter((id) => !harness.jobs.has(id));
  if (unknown.length > 0) return harness.fail(`Nobody asked for jobs ${unknown}`);
  checkStarts(harness);
  checkHolds(harness);
  checkPostponements(harness);
  checkBatchWait(harness);
  checkWaits(harness);
  checkFairness(harness);
  checkSteps(harness);
  checkReads(harness);
  checkPruning(harness);
  checkRefusals(harness);
  checkEnds(harness);
}

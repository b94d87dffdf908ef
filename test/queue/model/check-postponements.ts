// Checks that a `RetryAfterError` spends no attempt until its job has been postponed
// `maxPostponements` times, and spends one after that.
import { findLogEntries } from "./job-records.js";

function checkRetryAfterError(harness, attempt) {
  const job = harness.jobs.get(attempt.id);
  const { state, error } = harness.after.get(job.id);
  const isPostponed = job.postponements < job.maxPostponements;
  if (isPostponed) job.postponements++;
  else attempt.hasThrown = true;
  attempt.nextNumber = attempt.number + (isPostponed ? 0 : 1);

  const mustFail = !isPostponed && (attempt.isLast || attempt.isSingleRun);
  const expected = mustFail ? "failed" : "waiting";
  if (state !== expected)
    return harness.fail(`Job ${job.id} is ${state} after a RetryAfterError, not ${expected}`);
  if (!mustFail) return;
  if (error.code !== "RESTART_LIMIT")
    harness.fail(`Job ${job.id} failed with ${error.code}, not RESTART_LIMIT`);
  if (error.cause?.name !== "RetryAfterError")
    harness.fail(
      `The error of job ${job.id} has ${error.cause} as its cause, not a RetryAfterError`,
    );
  harness.markReached("a job failed with RESTART_LIMIT");
}

function checkAttemptNumber(harness, { id, number }) {
  const previous = harness.jobs.get(id).attempts.at(-2);
  if (previous?.nextNumber === undefined) return;
  if (number !== previous.nextNumber)
    harness.fail(
      `After a RetryAfterError, job ${id} ran attempt ${number}, not ${previous.nextNumber}`,
    );
  harness.markReached(`a RetryAfterError spent ${previous.hasThrown ? "an" : "no"} attempt`);
}

export function checkPostponements(harness) {
  for (const { attempt } of findLogEntries(harness, "postponed"))
    checkRetryAfterError(harness, attempt);
  for (const { attempt } of findLogEntries(harness, "started"))
    checkAttemptNumber(harness, attempt);
  for (const { id, postponements } of harness.after.values()) {
    const expected = harness.jobs.get(id).postponements;
    if (postponements !== expected)
      harness.fail(`Job ${id} shows ${postponements} postponements, not ${expected}`);
  }
}

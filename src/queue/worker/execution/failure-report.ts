import { decideRestart } from "../../../actor/index.js";
import { encodeThrown, RetryAfterError } from "../../../base/index.js";
import type { ClaimedJob, Hold, Report } from "../../../store/index.js";
import { toStoredDuration } from "../../format/numbers.js";
import { resolvePolicy } from "../../format/policy.js";
import { MAX_ERROR_SIZE } from "../../format/values.js";
import type { Task } from "../../tasks/registry.js";

/** An attempt that has thrown. */
interface FailedAttempt {
  job: ClaimedJob;
  task: Task;
  reason: unknown;
  /** Makes it the last attempt, however many the job has left. */
  isLast: boolean;
  onBackoffError(error: unknown): void;
}

function toHold(reason: unknown): { hold: Hold } | undefined {
  if (!(reason instanceof RetryAfterError) || !reason.hold) return undefined;
  const scope = reason.hold === "all" ? "task" : "key";
  return { hold: { scope, duration: toStoredDuration(reason.delay) } };
}

/**
 * Applies the job's restart policy, and builds the report that postpones, retries or fails the job. `error` is
 * what the attempt counts as having failed with.
 */
export function toFailureReport(failed: FailedAttempt): { report: Report; error: unknown } {
  const { job, task, reason, isLast, onBackoffError } = failed;
  const { id, claim, spent, postponements = 0 } = job;
  const policy = { ...resolvePolicy(job.policy, task), ...(isLast && { attempts: 1 }) };
  const crash = { label: `Job ${id}`, reason, attempt: spent + 1, postponements, onBackoffError };
  const decision = decideRestart(policy, crash);
  const common = { id, claim, ...toHold(reason) };
  if ("error" in decision) {
    const { error } = decision;
    return {
      error,
      report: { ...common, type: "failed", error: encodeThrown(error, MAX_ERROR_SIZE.final) },
    };
  }
  const delay = toStoredDuration(decision.delay);
  const report: Report = decision.isPostponed
    ? { ...common, type: "release", delay, isPostponed: true }
    : { ...common, type: "retry", delay, error: encodeThrown(reason, MAX_ERROR_SIZE.retried) };
  return { error: reason, report };
}

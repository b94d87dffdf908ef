// The rules of `ClaimRequest.only`, which claims one job by its id.
import type { ClaimRequest } from "../index.js";
import type { Candidate, ClaimPicker } from "./claim-picker.js";
import { hasEnded, isOverdue, type JobFacts } from "./job-facts.js";
import { type Lookups, refuseRetry } from "./refusals.js";
import { canApply, TRANSITIONS } from "./transitions.js";

/** The job that a claim names, and what else its store knows about it. */
export interface NamedJob {
  job: JobFacts;
  hasLease: boolean;
  /** Whether its key would admit it at once. It is called only if the job has a key. */
  wouldKeyAdmit(): boolean;
}

/**
 * What the store must do with the job: `claim` it as it is, or first make the transition `runEarly` or
 * `retry`. Undefined if it could not be claimed even then, in which case nothing may be changed.
 */
export function planClaimById(
  { early, reopen }: NonNullable<ClaimRequest["only"]>,
  { job, hasLease, wouldKeyAdmit }: NamedJob,
  picker: Pick<ClaimPicker<Candidate>, "allows">,
  lookups: Lookups,
  now: number,
): "claim" | "runEarly" | "retry" | undefined {
  if (isOverdue(job, now)) return undefined;
  if (canApply(TRANSITIONS.claim, job.status)) return "claim";
  const needsRetry = hasEnded(job);
  const isRequested = needsRetry ? reopen : early && canApply(TRANSITIONS.runEarly, job.status);
  if (!isRequested || hasLease || (job.key !== null && !wouldKeyAdmit())) return undefined;
  if (!needsRetry) return picker.allows(job) ? "runEarly" : undefined;
  if (job.openParents > 0 || refuseRetry(lookups, job, { id: job.id })) return undefined;
  // A retry clears the losses that make a job a suspect.
  return picker.allows({ ...job, losses: 0 }) ? "retry" : undefined;
}

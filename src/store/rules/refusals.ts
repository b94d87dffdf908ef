// When a store declines an insertion, a retry or a removal. A store asks before its first write, so a
// refused call changes nothing.
import type { Claim, Inserted, Insertion, JobStatus, Refusal, RetryChange } from "../index.js";
import { hasEnded, type JobFacts } from "./job-facts.js";
import { toVerdict } from "./parents.js";
import { canApply, TRANSITIONS } from "./transitions.js";

/** What the refusals need to read from a store. */
export interface Lookups {
  /** Undefined if there is no such job. */
  readStatus(id: number): JobStatus | undefined;
  /** Whether the job is running under this claim. */
  isRunning(claim: Claim): boolean;
  /** The JSON text of a job's step. */
  readStep(id: number, name: string): string | undefined;
  /** Null if there is no such schedule. */
  readScheduleVersion(name: string): string | null;
  /** Whether any of `parents` is this job or descends from it. */
  wouldCycle(id: number, parents: number[]): boolean;
  /** The id of the newest unfinished job that has the unique name of this ended one. */
  findDuplicate(id: number): number | undefined;
}

function refuseUnknownParent(lookups: Lookups, parents: number[]): Refusal | undefined {
  const id = parents.find((parent) => lookups.readStatus(parent) === undefined);
  return id === undefined ? undefined : { refused: "unknown-parent", id };
}

/**
 * The answer to an insertion that must add nothing: a refusal or, for a step that is repeated, the ids
 * that the step stored. Undefined if the insertion is to be applied.
 */
export function checkInsertion(
  lookups: Lookups,
  { jobs, step, schedule }: Insertion,
): Inserted | undefined {
  if (step) {
    if (!lookups.isRunning(step)) return { refused: "fenced" };
    const earlier = lookups.readStep(step.id, step.name);
    if (earlier) return { ids: JSON.parse(earlier), existing: jobs.map((_, index) => index) };
  }
  if (schedule && lookups.readScheduleVersion(schedule.record.name) !== schedule.replaces)
    return { refused: "changed" };
  for (const job of jobs) {
    const refusal = refuseUnknownParent(lookups, job.parents);
    if (refusal) return refusal;
  }
  return undefined;
}

/** Why a job cannot be retried with this change. Undefined if it can. */
export function refuseRetry(
  lookups: Lookups,
  job: JobFacts,
  { parents, lax = Boolean(job.lax) }: RetryChange,
): Refusal | undefined {
  if (!canApply(TRANSITIONS.retry, job.status)) return { refused: "running" };
  const unknown = parents && refuseUnknownParent(lookups, parents);
  if (unknown) return unknown;
  if (parents && lookups.wouldCycle(job.id, parents)) return { refused: "cycle" };
  const duplicate = hasEnded(job) ? lookups.findDuplicate(job.id) : undefined;
  if (duplicate !== undefined) return { refused: "not-unique", id: duplicate };
  const isBad = (id: number) => toVerdict(lookups.readStatus(id) as JobStatus) === "bad";
  const hasBadParent = parents?.some(isBad) ?? job.badParents > 0;
  return hasBadParent && !lax ? { refused: "parent-failed" } : undefined;
}

/** Why a job cannot be removed. Undefined if it can. */
export function refuseRemove(job: JobFacts): Refusal | undefined {
  return canApply(TRANSITIONS.remove, job.status) ? undefined : { refused: "running" };
}

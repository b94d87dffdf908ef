// What the rules need to know of a stored job, and how its times are worked out.
import {
  type JobStatus,
  type Moment,
  type NewJob,
  type RetryChange,
  type StoreFailure,
  toState,
} from "../index.js";
import { isEndStatus, type PlacementFacts } from "./transitions.js";

/** The fields that each store's row for a job has, so that a rule can be given the row itself. */
export interface JobFacts extends PlacementFacts {
  id: number;
  task: string;
  status: JobStatus;
  failure: StoreFailure | null;
  expires: number | null;
  losses: number;
}

/** When a job falls due and when it expires, in epoch milliseconds. */
export type JobTimes = Pick<JobFacts, "runAt" | "expires">;

/** Whether a job has finished, failed or been cancelled. */
export function hasEnded(job: JobFacts): boolean {
  return isEndStatus(job.status);
}

/** Whether a job waits and has never started. Only then do its parents and expiry matter. */
export function isUnstarted(job: JobFacts): boolean {
  return toState(job.status) === "waiting" && job.started === null;
}

/** Whether a job has missed its expiry. It can no longer be claimed, and `advance` will fail it. */
export function isOverdue(job: JobFacts, now: number): boolean {
  return isUnstarted(job) && job.expires !== null && job.expires <= now;
}

function toEpochTime(moment: Moment, now: number): number {
  return "at" in moment ? moment.at : now + moment.after;
}

/** A time in the past counts as now, since it would put the job ahead of those that have waited longer. */
function toDueTime(runAt: Moment | null | undefined, now: number): number {
  return runAt ? Math.max(toEpochTime(runAt, now), now) : now;
}

/** The times of a job that is being enqueued. */
export function resolveTimes({ runAt, expires }: NewJob, now: number): JobTimes {
  return { runAt: toDueTime(runAt, now), expires: expires && toEpochTime(expires, now) };
}

/** The times that a retry by hand gives a job, and whether it deletes the job's steps. See `Store.retry`. */
export function planRetry(
  job: JobFacts,
  { runAt, expires }: RetryChange,
  now: number,
): JobTimes & { clearsSteps: boolean } {
  const keptExpiry = isUnstarted(job) ? job.expires : null;
  return {
    runAt: toDueTime(runAt, now),
    expires: expires ? toEpochTime(expires, now) : keptExpiry,
    clearsSteps: job.status === "finished",
  };
}

import type { Caller } from "../../actor/index.js";
import { JobwardenError } from "../../base/index.js";
import type { PoolJob, QueuePosition } from "../pool-job.js";
import { findHolders } from "./pool-slots.js";

/** The running jobs that cannot end during a wait by this caller: its own, and its ancestors'. */
function findBlockedJobs(waiter: Caller): Set<PoolJob> {
  const jobs = new Set<PoolJob>();
  for (const { job } of findHolders(waiter)) {
    if (job) jobs.add(job);
    if (job?.submission?.isFireAndForget) break;
  }
  return jobs;
}

/** The holders of a job's key, if one of them must end before the job can have it. */
function findKeyBlockers(job: PoolJob): PoolJob[] | undefined {
  return job.needsKey ? job.owner.backlog.findKeyQueue(job)?.holdersIfFull : undefined;
}

/**
 * Throws `DEADLOCK` if `job` needs a key that can never be released while `waiter` waits for `job`. That is
 * so if every holder of the key is the waiter or its ancestor, or waits for a key that one of those holds.
 */
export function refuseKeyDeadlock(job: PoolJob, waiter: Caller): void {
  if (!job.needsKey) return;
  const blocked = findBlockedJobs(waiter);
  // A holder counts as stuck while it is being checked: meeting it again means that it is on a cycle.
  const stuck = new Map([...blocked].map((holder) => [holder, true]));
  const isStuck = (holder: PoolJob): boolean => {
    if (!stuck.has(holder)) stuck.set(holder, true).set(holder, awaitsStuckJob(holder));
    return stuck.get(holder) === true;
  };
  const awaitsStuckJob = (holder: PoolJob): boolean => {
    const awaited = holder.isDown ? [] : [...(holder.position?.awaitedKeyedJobs ?? [])];
    return awaited.some((other) => other.isWaitedFor && canNeverStart(other));
  };
  const canNeverStart = (awaited: PoolJob) => findKeyBlockers(awaited)?.every(isStuck) ?? false;
  if (canNeverStart(job)) {
    const message = `${job.label} needs the key "${job.position?.key}", which is held by a job that is waiting for it`;
    throw new JobwardenError("DEADLOCK", message);
  }
  for (const { position } of blocked) if (position?.keyQueue) recordWait(position, job);
}

function recordWait(position: QueuePosition, job: PoolJob): void {
  position.awaitedKeyedJobs ??= new Set();
  const awaited = position.awaitedKeyedJobs;
  for (const earlier of awaited) {
    if (earlier.needsKey) break;
    awaited.delete(earlier);
  }
  awaited.add(job);
}

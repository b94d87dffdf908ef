import type { Caller } from "../../actor/index.js";
import { JobwardenError } from "../../base/index.js";
import type { QueuePosition } from "../backlog/backlog.js";
import type { PoolJob } from "../pool-job.js";
import { seatsAbove } from "./pool-slots.js";

/** The running jobs that a wait by this caller holds up: its own, and its ancestors'. */
function jobsHeldUpBy(waiter: Caller): Set<PoolJob> {
  const jobs = new Set<PoolJob>();
  for (const { job } of seatsAbove(waiter)) {
    if (job) jobs.add(job);
    if (job?.submission?.isFireAndForget) break;
  }
  return jobs;
}

function blockersOf(job: PoolJob): PoolJob[] | undefined {
  return job.scheduler.backlog.laneOf(job)?.blockersOf(job);
}

/**
 * Throws `DEADLOCK` if `job` needs a key whose every holder is, in the end, held up by this very
 * wait: as an ancestor of the waiter, or by waiting for a key that such an ancestor holds.
 */
export function refuseKeyDeadlock(job: PoolJob, waiter: Caller): void {
  if (!job.needsKey) return;
  const heldUp = jobsHeldUpBy(waiter);
  // A holder that is met again while it is being judged is on a cycle, and so stuck.
  const verdicts = new Map([...heldUp].map((holder) => [holder, true]));
  const isStuck = (holder: PoolJob): boolean => {
    if (!verdicts.has(holder)) verdicts.set(holder, true).set(holder, waitsInVain(holder));
    return verdicts.get(holder) === true;
  };
  const waitsInVain = (holder: PoolJob): boolean => {
    const wanted = holder.isDown ? [] : [...(holder.position?.stuckOn ?? [])];
    return wanted.some((other) => other.isWaitedFor && canNeverStart(other));
  };
  const canNeverStart = (wanted: PoolJob) => blockersOf(wanted)?.every(isStuck) ?? false;
  if (canNeverStart(job)) {
    const message = `${job.label} needs the key "${job.position?.key}", which is held by a job that is waiting for it`;
    throw new JobwardenError("DEADLOCK", message);
  }
  for (const { position: ticket } of heldUp) if (ticket?.lane) noteWait(ticket, job);
}

function noteWait(ticket: QueuePosition, job: PoolJob): void {
  ticket.stuckOn ??= new Set();
  for (const earlier of ticket.stuckOn) {
    if (earlier.needsKey) break;
    ticket.stuckOn.delete(earlier);
  }
  ticket.stuckOn.add(job);
}

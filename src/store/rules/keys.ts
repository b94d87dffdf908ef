// Which parked job a key admits, and when. `JobKey` states these rules in full.
//
// A key has one key queue for each queue and task that it has waiting jobs of. Each key queue has its
// parked jobs, in order of turn, and at most one job that is admitted and not yet claimed.
import type { JobStatus } from "../index.js";
import { canApply, TRANSITIONS } from "./transitions.js";

/** What decides whether a key's concurrency allows one of its jobs. */
export interface KeyHolds {
  /** Whether the job holds the key already. */
  isHolder: boolean;
  /** How many jobs and leases hold the key. */
  holders: number;
  /** The concurrency that the job was enqueued with. */
  concurrency: number;
}

/**
 * The turn by which a parked job is compared with those of other key queues. It is 0 for a job that
 * holds the key, so that such a job never waits behind one that is waiting for its hold.
 */
export function effectiveTurn(turn: number, isHolder: boolean): number {
  return isHolder ? 0 : turn;
}

/**
 * The key queue whose first parked job is next: of those without an admitted job, the one with the
 * lowest `effectiveTurn`. `lowestTurn` gives that, or null for a key queue that has no parked job.
 */
export function chooseNextKeyQueue<KeyQueue extends { admitted: unknown }>(
  queues: Iterable<KeyQueue>,
  lowestTurn: (queue: KeyQueue) => number | null,
): KeyQueue | undefined {
  let next: KeyQueue | undefined;
  let lowest = Number.POSITIVE_INFINITY;
  for (const queue of queues) {
    const turn = queue.admitted === null ? lowestTurn(queue) : null;
    if (turn === null || turn >= lowest) continue;
    next = queue;
    lowest = turn;
  }
  return next;
}

/** Whether the key's concurrency allows the job to be admitted. */
export function canHoldKey({ isHolder, holders, concurrency }: KeyHolds): boolean {
  return isHolder || holders < concurrency;
}

/** The transition of a job that is being admitted. `reopens` is from `findReopenTime` for its rate. */
export function chooseAdmission(reopens: number | null) {
  return reopens === null ? TRANSITIONS.admit : TRANSITIONS.delayForKeyRate;
}

/** Whether an admitted job is to be delayed if its key has since used up its rate, or been put on hold. */
export function canDelayForRate(admitted: { status: JobStatus }): boolean {
  return canApply(TRANSITIONS.delayForKeyRate, admitted.status);
}

/** Whether the admitted job of a key queue must park again, since the claim of an earlier job was undone. */
export function mustRevokeAdmission(
  admitted: { turn: number | null },
  unclaimed: { turn: number | null },
): boolean {
  return (admitted.turn ?? 0) > (unclaimed.turn ?? 0);
}

/** Whether a job would become ready at once if it parked now. */
export function wouldAdmitAtOnce(
  job: KeyHolds & {
    /** From `findReopenTime` for the job's rate. */
    reopens: number | null;
    /** Whether the key has admitted this job, and it has not been claimed since. */
    isAdmitted: boolean;
    /** Whether the key has any job that is parked, or admitted and not claimed. */
    hasWaitingJobs: boolean;
  },
): boolean {
  return job.reopens === null && (job.isAdmitted || (!job.hasWaitingJobs && canHoldKey(job)));
}

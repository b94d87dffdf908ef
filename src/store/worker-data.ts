// The data that passes between a worker and the store: reports, claims, heartbeats and commands.
import type { Encoded } from "../base/index.js";
import type { Claim, JobFields, Pairs, RateLimit } from "./job-data.js";

/**
 * A worker's report of how a claim ended. Every report ends the claim's lease.
 *
 * `failed` and `retry` spend an attempt and record the error, and `retry` also counts a retry.
 * `release` spends no attempt and records no error. `retry` and `release` make the job wait for
 * `delay`. Both count a requeue, which puts the job behind the others that fall due at the same
 * time.
 */
export type Report = Claim & { hold?: Hold } & (
    | { type: "finished"; result: Encoded }
    | { type: "failed"; error: string }
    | { type: "retry"; error: string; delay: number }
    | {
        type: "release";
        delay: number;
        cause?: ReleaseCause;
        /** Counts a postponement. */
        isPostponed?: true;
        /** If the job has a step of this name, `delay` counts as 0. */
        unlessStep?: string;
      }
  );

/**
 * Keeps the jobs of the reported job's key or task from starting for `duration` milliseconds. It is stored
 * as the lock that `toHoldName` names, with the owner `HOLD_OWNER`, and never shortens an earlier hold. It is
 * applied before the rest of its report, and only if the job is running under the report's claim.
 */
export interface Hold {
  scope: "key" | "task";
  duration: number;
}

/** The names of the locks that stand for holds start with this. */
export const HOLD_PREFIX = "jobwarden:hold:";

/** The owner of those locks. */
export const HOLD_OWNER = "RetryAfterError";

/** The name of the lock that stands for a hold on a key or a task. */
export function toHoldName(scope: Hold["scope"], name: string): string {
  return `${HOLD_PREFIX}${scope}:${name}`;
}

/**
 * Why a worker releases a job that did not ask for it. Such a job keeps its `runAt`, and so its
 * place in the claim order, and counts no requeue.
 *
 * - `interrupted`: its handler was stopped early.
 * - `unstarted`: its handler was never called, so the claim is undone. `started` goes back to what
 *   it was, and the task's and the key's rate each stop counting one claim made at that time. If a
 *   later job of the same key, queue and task was admitted meanwhile, that one parks again and this
 *   job goes first.
 */
export type ReleaseCause = "interrupted" | "unstarted";

/** A task that a worker can run. */
export interface ClaimableTask {
  name: string;
  /** The most jobs of it to claim in this call. */
  most: number;
  /** The most leases on its jobs, across all workers. */
  concurrency: number | null;
  rate: RateLimit | null;
  /** How many lost workers a job of this task survives. It is stored with the lease, for `rescue`. */
  maxLosses: number;
}

/** A job whose worker was lost this often is a suspect: it may be what crashes its workers. */
export const SUSPECT_LOSSES = 2;

/**
 * Which jobs to claim. The store scans the ready jobs of these tasks, in those of the queues that
 * are not paused, in claim order: highest priority first, then earliest `runAt`, fewest requeues
 * and lowest id. It skips a job that is overdue, or that a limit or its task's hold rules out. A job that a key admits
 * because of this claim is left for the next claim.
 *
 * Of the jobs that it has picked, it keeps only the first of each key that has a rate. It then
 * claims the first job, and more for as long as their inputs are within `maxBytes`.
 */
export interface ClaimRequest {
  worker: string;
  /**
   * A number that rises with each request of this worker. It is stored with the lease, for
   * `heartbeat`.
   */
  round: number;
  queues: string[];
  /** Orders by position in `queues` before priority. */
  strictOrder: boolean;
  tasks: ClaimableTask[];
  /** How many jobs to claim, of any priority. */
  count: number;
  /** How many more to claim, from the rest of the scan, if they have at least `minPriority`. */
  spare: number;
  minPriority: number;
  /** Whether one of the jobs may be a suspect. */
  suspect: boolean;
  /**
   * Running jobs that lend their slot while they wait. After the scan, the store picks one more job
   * for each: of the jobs that the lender has enqueued, the one with the lowest id that the limits
   * allow.
   */
  lenders: number[];
  /**
   * Claims only this job, in place of the scan. It may be in any queue, paused or not. With `early`
   * it may be delayed. With `reopen` it may have ended, and is then first retried as by
   * `Store.retry`.
   *
   * `early` and `reopen` change nothing unless the job is then claimed. For that, no lease, parent,
   * expiry, unfinished duplicate or limit may prevent it. If the job has a key, the key's rate must
   * have room. The key must also either have admitted the job, or have a hold available for it and
   * no parked or unclaimed job.
   */
  only?: { id: number; early: boolean; reopen?: boolean };
  /** About how many bytes the answer may have. Default: no limit. */
  maxBytes?: number;
}

/** A claimed job comes with its notes if their names and texts have at most this many bytes. */
export const MAX_CLAIMED_NOTES = 4096;

/** A job as its worker gets it. */
export interface ClaimedJob
  extends Claim,
    Pick<JobFields, "task" | "queue" | "input" | "priority" | "policy" | "meta"> {
  key: string | null;
  spent: number;
  losses: number;
  runAt: number;
  /** The lender that it was claimed for, if any. See `ClaimRequest.lenders`. */
  lender: number | null;
  /** Set if it must not wait for a slot: it has an expiry and had never started, or its key has a rate. */
  mustStartNow?: true;
  /** Left out if 0. */
  postponements?: number;
  /** By name. Left out if it has none. Null if they exceed `MAX_CLAIMED_NOTES`, so the worker must read them. */
  notes?: Pairs | null;
  /** Set if it had ended, and `reopen` has retried it. */
  wasReopened?: true;
}

/** The answer to `exchange`. */
export interface Exchanged {
  now: number;
  /** For each report, whether it is what the store recorded for that claim, now or before. */
  accepted: boolean[];
  /** The claimed jobs, in the order in which they were picked. */
  jobs: ClaimedJob[];
  /** False if the worker is not registered, in which case it gets no jobs. */
  registered: boolean;
  /** Whether `advance` has work left. */
  more: boolean;
  /**
   * The next time at which a delay ends, a job expires, or a rate or hold that kept a job back lets
   * it start. It may be too early.
   */
  nextDue: number | null;
  /** Set if `takeEndings` has something to give. */
  hasEndings?: true;
}

/** What a worker sends regularly to show that it is alive. */
export interface Heartbeat {
  id: string;
  host: string;
  pid: number;
  /** JSON that only the queue reads. */
  status: string;
  /** The worker counts as lost if it sends no other heartbeat for this many milliseconds. */
  missingAfter: number;
  /** The worker has had an answer to, or has given up on, every claim request up to this round. */
  round: number;
  /** Every claim that the worker has received, except those whose report the store has answered. */
  holding: Claim[];
}

/** A registered worker. */
export interface WorkerRecord extends Omit<Heartbeat, "round" | "holding"> {
  /** Rises with each registration. */
  serial: number;
  started: number;
  lastHeartbeat: number;
  /** The jobs that are running under it, by rising id. */
  jobs: number[];
}

/** A message to workers. */
export interface Command {
  id: string;
  /** JSON that only the queue reads. */
  body: string;
}

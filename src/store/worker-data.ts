import type { Encoded } from "../base/index.js";
import type { Claim, JobFields, RateLimit } from "./job-data.js";

/**
 * What a worker has to say about a claim. Each ends the claim's lease.
 * `failed` and `retry` spend an attempt and record the error; `retry` also counts a retry. `retry`
 * and `release` make the job wait for `delay`, and `release` records nothing.
 */
export type Report = Claim &
  (
    | { type: "finished"; result: Encoded }
    | { type: "failed"; error: string }
    | { type: "retry"; error: string; delay: number }
    | { type: "release"; delay: number }
  );

/** A task that a worker can run. */
export interface ClaimableTask {
  name: string;
  /** The most jobs of it to claim in this call. */
  most: number;
  /** The most leases on its jobs, across all workers. */
  concurrency: number | null;
  rate: RateLimit | null;
  /** Kept with the lease, for `rescue`. */
  maxLosses: number;
}

/** A job whose worker was lost this often is a suspect. */
export const SUSPECT_LOSSES = 2;

/**
 * Which jobs to claim. The store walks the ready jobs of these tasks in those of the queues that are
 * not paused, highest priority first and then lowest id, skipping any that is overdue or that a limit
 * rules out. A job that a key admits because of this claim is left for the next.
 */
export interface ClaimRequest {
  worker: string;
  /** Rises with each request of this worker. Kept with the lease, for `heartbeat`. */
  round: number;
  queues: string[];
  /** Orders by position in `queues` before priority. */
  strictOrder: boolean;
  tasks: ClaimableTask[];
  /** How many jobs of any priority. */
  count: number;
  /** How many more, from the rest of the walk, with at least `minPriority`. */
  spare: number;
  minPriority: number;
  /** Whether one of the jobs may be a suspect. */
  suspect: boolean;
  /** After the walk: for each of these jobs in turn, the lowest id that it made and that is allowed. */
  lenders: number[];
  /** In place of the walk: this job alone, in any queue, paused or not. `early` first ends its delay. */
  only?: { id: number; early: boolean };
}

/** A job as its worker gets it. */
export interface ClaimedJob
  extends Claim,
    Pick<JobFields, "task" | "queue" | "input" | "priority" | "policy" | "meta"> {
  key: string | null;
  spent: number;
  losses: number;
  runAt: number;
  /** The lender that it was claimed for. */
  lender: number | null;
}

/** The answer to `exchange`. */
export interface Exchanged {
  now: number;
  /** For each report, whether it is what the store recorded for that claim, now or before. */
  accepted: boolean[];
  /** In the order of the walk. */
  jobs: ClaimedJob[];
  /** False if the worker is not registered, in which case it gets no jobs. */
  registered: boolean;
  /** Whether `advance` has work left. */
  more: boolean;
  /** When a delay ends, a job expires or a rate that held a job back reopens. May be too early. */
  nextDue: number | null;
}

/** A worker's sign of life. */
export interface Heartbeat {
  id: string;
  host: string;
  pid: number;
  /** JSON that only the queue reads. */
  status: string;
  /** It counts as lost if it sends no other for this long. */
  missingAfter: number;
  /** It has had an answer to, or given up on, every claim request up to this one. */
  round: number;
  /** Every claim that it has received and not had a report answered for. */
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

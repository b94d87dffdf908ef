import { type JobStatus, type Moment, type StoreFailure, stateOf, timeOf } from "../../index.js";
import type { Transaction } from "../connection/transaction.js";

/** The columns that decide where a job goes next. Flags are 0 or 1. */
export interface Row {
  id: number;
  task: string;
  queue: string;
  status: JobStatus;
  failure: StoreFailure | null;
  run_at: number;
  started: number | null;
  claims: number;
  lease_round: number | null;
  lax: number;
  open_parents: number;
  bad_parents: number;
  has_children: number;
  key: string | null;
  turn: number | null;
}

const BY_ID = `SELECT id, task, queue, status, failure, run_at, started, claims, lease_round, lax,
  open_parents, bad_parents, has_children, key, turn FROM jobwarden_jobs WHERE id = ?`;

/** A job as it is now. Read it again after anything that may have let a key admit it. */
export function rowOf({ db }: Transaction, id: number): Row | undefined {
  return db.get<Row>(BY_ID, id);
}

/** Whether a job has ended. */
export function hasEnded({ status }: Row): boolean {
  return status === "finished" || status === "failed" || status === "cancelled";
}

/** Whether a job waits and has never started. Only then do its parents and expiry matter. */
export function isUnstarted(job: Row): boolean {
  return stateOf(job.status) === "waiting" && job.started === null;
}

/** When a job falls due. A time in the past would put it ahead of jobs that have waited longer. */
export function dueAt(runAt: Moment | null | undefined, now: number): number {
  return runAt ? Math.max(timeOf(runAt, now), now) : now;
}

/** Keeps the counts in step with a change of status that the caller writes. */
export function recount(
  tx: Transaction,
  job: Pick<Row, "queue" | "task" | "status">,
  status: JobStatus,
): void {
  tx.count(job, -1);
  job.status = status;
  tx.count(job, 1);
}

/** Writes the status and time of a job that waits. */
export function setWaiting(
  tx: Transaction,
  job: Pick<Row, "id" | "queue" | "task" | "status" | "run_at">,
  status: JobStatus,
): void {
  recount(tx, job, status);
  tx.db.run(
    "UPDATE jobwarden_jobs SET status = ?, run_at = ? WHERE id = ?",
    status,
    job.run_at,
    job.id,
  );
}

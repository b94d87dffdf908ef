// A lease is stored in its job's row. If the job is cancelled, and then retried or removed while its handler
// still runs, the lease is "detached": it moves to a table of its own until it ends.
import type { Claim } from "../../index.js";
import { TRANSITIONS, type Transition, taskRateName } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { type Row, readRow } from "./jobs.js";
import { leaveKey, releaseHold, undoKeyClaim } from "./keys.js";
import { applyTransition } from "./lifecycle.js";
import { uncountClaim } from "./rates.js";

/** A worker's hold on one claim. It lasts until the worker reports, unregisters or is lost. */
export interface Lease extends Claim {
  round: number;
}

const LEASED = "jobwarden_jobs INDEXED BY jobwarden_leased WHERE lease_round IS NOT NULL";

/** The leases of these workers, by job and claim. */
export function listLeases({ db }: Transaction, workers: string[]): Lease[] {
  const ofWorkers = "worker IN (SELECT value FROM json_each(?))";
  const list = JSON.stringify(workers);
  return db.all(
    `SELECT id, claims AS claim, lease_round AS round FROM ${LEASED} AND ${ofWorkers}
     UNION ALL SELECT job, claim, round FROM jobwarden_detached_leases WHERE ${ofWorkers}
     ORDER BY id, claim`,
    list,
    list,
  );
}

/** The claims of the jobs that are running under a worker, by id. */
export function listRunning({ db }: Transaction, worker: string): Claim[] {
  return db.records(
    `SELECT id, claims AS claim FROM ${LEASED} AND worker = ? AND status = 'running' ORDER BY id`,
    worker,
  );
}

/** How many leases each task has. */
export function countLeasesByTask({ db }: Transaction): Map<string, number> {
  const rows = db.all<{ task: string; count: number }>(
    `SELECT task, count(*) AS count FROM
       (SELECT task FROM ${LEASED} UNION ALL SELECT task FROM jobwarden_detached_leases) GROUP BY task`,
  );
  return new Map(rows.map(({ task, count }) => [task, count]));
}

/** The job that still has this lease in its row. */
export function readLeasedJob(tx: Transaction, { id, claim }: Claim): Row | undefined {
  const job = readRow(tx, id);
  return job?.claims === claim && job.leaseRound !== null ? job : undefined;
}

function endDetachedLease(tx: Transaction, { id, claim }: Claim): void {
  const which = "FROM jobwarden_detached_leases WHERE job = ? AND claim = ?";
  const [heldKey] = tx.db.values<string | null>(`SELECT held_key AS value ${which}`, id, claim);
  if (heldKey === undefined) return;
  tx.db.run(`DELETE ${which}`, id, claim);
  if (heldKey !== null) releaseHold(tx, heldKey);
}

/**
 * Ends a lease, if it still exists. If its job is still running, the job makes the transition, with a new
 * `runAt` if one is given. A job that was cancelled meanwhile only gives up its key.
 */
export function endLease(
  tx: Transaction,
  lease: Claim,
  { transition, runAt }: { transition: Transition; runAt?: number },
): void {
  const { db } = tx;
  const job = readLeasedJob(tx, lease);
  if (!job) return endDetachedLease(tx, lease);
  db.run("UPDATE jobwarden_jobs SET lease_round = NULL WHERE id = ?", job.id);
  job.leaseRound = null;
  if (job.status !== "running") return leaveKey(tx, job);
  job.runAt = runAt ?? job.runAt;
  if (transition === TRANSITIONS.unclaim) {
    uncountClaim(tx, taskRateName(job.task), job.started);
    if (job.key !== null) undoKeyClaim(tx, job, job.key);
    db.run("UPDATE jobwarden_jobs SET started = started_before WHERE id = ?", job.id);
    job.started = (readRow(tx, job.id) as Row).started;
  }
  applyTransition(tx, job, transition);
}

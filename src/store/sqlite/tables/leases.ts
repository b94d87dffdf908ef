// A lease is in its job's row. If the job is cancelled, and then retried or removed while its handler
// still runs, the lease is "detached": it moves to a table of its own until the worker lets go of it.
import type { Claim, ReleaseCause } from "../../index.js";
import { leaveKey, releaseHold, undoClaim } from "./keys.js";
import { place } from "./lifecycle.js";
import { uncountClaim } from "./rates.js";
import { type Row, rowOf } from "./jobs.js";
import type { Transaction } from "../connection/transaction.js";

/** One claim, until its worker lets go of it. */
export interface Lease extends Claim {
  round: number;
}

const LEASED = "jobwarden_jobs INDEXED BY jobwarden_leased WHERE lease_round IS NOT NULL";

/** The leases of these workers, by job and claim. */
export function leasesOf({ db }: Transaction, workers: string[]): Lease[] {
  const isTheirs = "worker IN (SELECT value FROM json_each(?))";
  const list = JSON.stringify(workers);
  return db.all(
    `SELECT id, claims AS claim, lease_round AS round FROM ${LEASED} AND ${isTheirs}
     UNION ALL SELECT job, claim, round FROM jobwarden_detached_leases WHERE ${isTheirs}
     ORDER BY id, claim`,
    list,
    list,
  );
}

/** The claims of the jobs that are running under a worker, by id. */
export function runningUnder({ db }: Transaction, worker: string): Claim[] {
  return db.records(
    `SELECT id, claims AS claim FROM ${LEASED} AND worker = ? AND status = 'running' ORDER BY id`,
    worker,
  );
}

/** How many leases each task has. */
export function leasesByTask({ db }: Transaction): Map<string, number> {
  const rows = db.all<{ task: string; count: number }>(
    `SELECT task, count(*) AS count FROM
       (SELECT task FROM ${LEASED} UNION ALL SELECT task FROM jobwarden_detached_leases) GROUP BY task`,
  );
  return new Map(rows.map(({ task, count }) => [task, count]));
}

/** The job that still has this lease in its row. */
export function jobUnder(tx: Transaction, { id, claim }: Claim): Row | undefined {
  const job = rowOf(tx, id);
  return job?.claims === claim && job.lease_round !== null ? job : undefined;
}

function endDetached(tx: Transaction, { id, claim }: Claim): void {
  const which = "FROM jobwarden_detached_leases WHERE job = ? AND claim = ?";
  const [heldKey] = tx.db.values<string | null>(`SELECT held_key AS value ${which}`, id, claim);
  if (heldKey === undefined) return;
  tx.db.run(`DELETE ${which}`, id, claim);
  if (heldKey !== null) releaseHold(tx, heldKey);
}

/**
 * Ends a lease, if it still exists. If its job was running, that waits again: for `how` milliseconds,
 * or in its old place.
 */
export function release(tx: Transaction, lease: Claim, how: number | ReleaseCause): void {
  const { db, now } = tx;
  const job = jobUnder(tx, lease);
  if (!job) return endDetached(tx, lease);
  const isRequeue = job.status === "running" && typeof how === "number";
  const sql = "UPDATE jobwarden_jobs SET lease_round = NULL, requeues = requeues + ? WHERE id = ?";
  db.run(sql, Number(isRequeue), job.id);
  job.lease_round = null;
  if (job.status !== "running") return leaveKey(tx, job);
  if (typeof how === "number") job.run_at = now + how;
  else if (how === "unstarted") {
    uncountClaim(tx, `task:${job.task}`, job.started);
    if (job.key !== null) undoClaim(tx, job, job.key);
    db.run("UPDATE jobwarden_jobs SET started = started_before WHERE id = ?", job.id);
    job.started = (rowOf(tx, job.id) as Row).started;
  }
  place(tx, job);
}

import type { Encoded } from "../../../base/index.js";
import { type StoreFailure, type Verdict, verdictOf } from "../../index.js";
import { noteEnding } from "./endings.js";
import { leaveKey, park } from "./keys.js";
import { hasEnded, type Row, recount, setWaiting } from "./jobs.js";
import type { Transaction } from "../connection/transaction.js";

type EndStatus = "finished" | "failed" | "cancelled";

/** A statement for each status, since binding the status makes a drain measurably slower. */
const endSql = (status: EndStatus, leaseRound = "NULL") =>
  `UPDATE jobwarden_jobs SET status = '${status}', outcome = '${status}', result = ?, failure = ?,
     finished = ?, reported = coalesce(?, reported), lease_round = ${leaseRound} WHERE id = ?`;
const END = {
  finished: endSql("finished"),
  failed: endSql("failed"),
  cancelled: endSql("cancelled"),
};
const CANCEL_RUNNING = endSql("cancelled", "lease_round");

/** Leaves word for `advance` to tell a job's children, from the first again. */
export function tellChildren(
  tx: Transaction,
  job: Pick<Row, "id" | "has_children">,
  verdict: Verdict,
): void {
  if (!job.has_children) return;
  tx.db.run("REPLACE INTO jobwarden_cascades VALUES (?, 'children', ?, 0)", job.id, verdict);
}

/**
 * Makes a job blocked and takes it off its key, before it is placed anew or removed. A lease that it
 * still has is detached from it, and keeps the key's hold.
 */
export function setAside(tx: Transaction, job: Row): void {
  const hasLease = job.lease_round !== null;
  if (hasLease) {
    tx.db.run(
      `INSERT INTO jobwarden_detached_leases
       SELECT id, claims, task, worker, lease_round, iif(holds, key, NULL) FROM jobwarden_jobs WHERE id = ?`,
      job.id,
    );
    tx.db.run("UPDATE jobwarden_jobs SET lease_round = NULL WHERE id = ?", job.id);
    job.lease_round = null;
  }
  if (job.status !== "blocked") setWaiting(tx, job, "blocked");
  leaveKey(tx, job, hasLease);
  job.turn = null;
}

/** Gives a job that is to wait the status that its parents, time and key call for. */
export function place(tx: Transaction, job: Row): void {
  const heedsParents = job.started === null;
  if (heedsParents && job.bad_parents > 0 && !job.lax)
    end(tx, job, "failed", null, "PARENT_FAILED");
  else if (heedsParents && job.open_parents > 0) setAside(tx, job);
  else if (job.run_at > tx.now) setWaiting(tx, job, "delayed");
  else if (job.key === null) setWaiting(tx, job, "ready");
  else park(tx, job, job.key);
}

/** Makes an ended job an unfinished one, not yet placed. */
export function reopen(tx: Transaction, job: Row): void {
  recount(tx, job, "blocked");
  tx.db.run(
    `UPDATE jobwarden_jobs SET status = 'blocked', outcome = NULL, result = NULL, failure = NULL,
       finished = NULL WHERE id = ?`,
    job.id,
  );
  tellChildren(tx, job, "open");
}

/** Ends a job. Unless it is cancelled while it runs, its lease ends too. `reported` is an accepted claim. */
export function end(
  tx: Transaction,
  job: Pick<Row, "id" | "task" | "queue" | "status" | "has_children" | "key">,
  status: EndStatus,
  result: Encoded,
  failure: StoreFailure | null = null,
  reported: number | null = null,
): void {
  const keepsLease = status === "cancelled" && job.status === "running";
  recount(tx, job, status);
  const sql = keepsLease ? CANCEL_RUNNING : END[status];
  tx.db.run(sql, result, failure, tx.now, reported, job.id);
  if (!keepsLease) leaveKey(tx, job);
  if (failure) noteEnding(tx, job.id);
  tellChildren(tx, job, verdictOf(status));
  if (status !== "cancelled") return;
  tx.db.run(
    `REPLACE INTO jobwarden_cascades SELECT maker, 'made', ?, 0 FROM jobwarden_jobs
     WHERE maker = ? AND outcome IS NULL LIMIT 1`,
    result,
    job.id,
  );
}

/** Deletes a job's steps, and so ends its reading of the jobs that they enqueued. Returns how many rows that took. */
export function clearSteps({ db }: Transaction, id: number): number {
  const steps = db.run("DELETE FROM jobwarden_steps WHERE job = ?", id);
  return steps && steps + db.run("DELETE FROM jobwarden_readers WHERE reader = ?", id);
}

/**
 * Removes a job that is not running, and all that belongs to it. Its children keep their edges. Returns
 * how many rows it deleted.
 */
export function erase(tx: Transaction, job: Row): number {
  const { db } = tx;
  if (!hasEnded(job)) tellChildren(tx, job, "bad");
  if (!hasEnded(job) || job.lease_round !== null) setAside(tx, job);
  tx.count(job, -1);
  db.run("UPDATE jobwarden_meta SET last_removed = ? WHERE last_removed < ?", job.id, job.id);
  return (
    db.run("DELETE FROM jobwarden_jobs WHERE id = ?", job.id) +
    db.run("DELETE FROM jobwarden_notes WHERE job = ?", job.id) +
    db.run("DELETE FROM jobwarden_errors WHERE job = ?", job.id) +
    db.run("DELETE FROM jobwarden_edges WHERE child = ?", job.id) +
    db.run("DELETE FROM jobwarden_readers WHERE job = ?", job.id) +
    clearSteps(tx, job.id)
  );
}

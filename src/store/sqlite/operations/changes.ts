import type { Encoded } from "../../../base/index.js";
import { type JobUpdate, type Refusal, type RetryChange, timeOf } from "../../index.js";
import { duplicateOf, link, unknownParent, verdictFor, wouldCycle } from "../tables/parents.js";
import { jobUnder } from "../tables/leases.js";
import { clearSteps, end, erase, place, reopen, setAside } from "../tables/lifecycle.js";
import { dueAt, hasEnded, isUnstarted, type Row, rowOf } from "../tables/jobs.js";
import type { Transaction } from "../connection/transaction.js";

/** Applies one `JobUpdate`. */
export function update(tx: Transaction, { id, claim, notes, progress, step }: JobUpdate): boolean {
  const { db } = tx;
  const job = claim === undefined ? rowOf(tx, id) : jobUnder(tx, { id, claim });
  if (!job) return false;
  // A job that was cancelled under this claim still takes the step, whose work has been done.
  if (step) db.run("INSERT OR IGNORE INTO jobwarden_steps VALUES (?, ?, ?)", id, ...step);
  if (claim !== undefined && job.status !== "running") return false;
  for (const [name, json] of notes ?? []) {
    if (json === null) db.run("DELETE FROM jobwarden_notes WHERE job = ? AND name = ?", id, name);
    else db.run("REPLACE INTO jobwarden_notes VALUES (?, ?, ?)", id, name, json);
  }
  if (progress !== undefined)
    db.run("UPDATE jobwarden_jobs SET progress = ? WHERE id = ?", progress, id);
  return true;
}

/** Cancels one job, and returns whether it had not ended. */
export function cancel(tx: Transaction, id: number, reason: Encoded): boolean {
  const job = rowOf(tx, id);
  if (!job || hasEnded(job)) return false;
  end(tx, job, "cancelled", reason);
  return true;
}

/** Why a job cannot be retried so, if it cannot. */
export function refuseRetry(tx: Transaction, job: Row, change: RetryChange): Refusal | undefined {
  if (job.status === "running") return { refused: "running" };
  const { parents, lax = job.lax } = change;
  const unknown = parents && unknownParent(tx, parents);
  if (unknown) return unknown;
  if (parents && wouldCycle(tx, job.id, parents)) return { refused: "cycle" };
  const duplicate = hasEnded(job) ? duplicateOf(tx, job.id) : undefined;
  if (duplicate) return { refused: "not-unique", id: duplicate };
  const hasBadParent = parents?.some((id) => verdictFor(tx, id) === "bad") ?? job.bad_parents > 0;
  return hasBadParent && !lax ? { refused: "parent-failed" } : undefined;
}

/** Applies one `RetryChange`. */
export function retry(tx: Transaction, change: RetryChange): Refusal | null {
  const { db, now } = tx;
  const { id, runAt, expires, parents } = change;
  const job = rowOf(tx, id);
  if (!job) return { refused: "missing" };
  const refusal = refuseRetry(tx, job, change);
  if (refusal) return refusal;

  const keepsExpiry = !expires && isUnstarted(job);
  if (job.status === "finished") clearSteps(tx, id);
  if (hasEnded(job)) reopen(tx, job);
  setAside(tx, job);
  if (parents) db.run("DELETE FROM jobwarden_edges WHERE child = ?", id);
  const counts = parents ? link(tx, id, parents) : job;
  db.run(
    `UPDATE jobwarden_jobs SET started = NULL, spent = 0, losses = 0, progress = 0, requeues = requeues + 1,
       retries = retries + 1, retried = ?, run_at = ?, expires = iif(?, expires, ?), queue = ?, lax = ?,
       policy = coalesce(?, policy), priority = coalesce(?, priority), open_parents = ?, bad_parents = ?
     WHERE id = ?`,
    now,
    dueAt(runAt, now),
    Number(keepsExpiry),
    expires ? timeOf(expires, now) : null,
    change.queue ?? job.queue,
    Number(change.lax ?? job.lax),
    change.policy ?? null,
    change.priority ?? null,
    counts.open_parents,
    counts.bad_parents,
    id,
  );
  const changed = rowOf(tx, id) as Row;
  tx.count(job, -1);
  tx.count(changed, 1);
  place(tx, changed);
  return null;
}

/** Removes one job, or says why not. */
export function remove(tx: Transaction, id: number): Refusal | null {
  const job = rowOf(tx, id);
  if (!job || job.status === "running") return { refused: job ? "running" : "missing" };
  erase(tx, job);
  return null;
}

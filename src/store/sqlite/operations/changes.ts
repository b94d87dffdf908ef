// Changes to one stored job: update, cancel, retry and remove.
import type { Encoded } from "../../../base/index.js";
import type { JobUpdate, Refusal, RetryChange } from "../../index.js";
import {
  canApply,
  hasEnded,
  planRetry,
  refuseRemove,
  refuseRetry,
  TRANSITIONS,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { type Row, readRow } from "../tables/jobs.js";
import { readLeasedJob } from "../tables/leases.js";
import {
  applyTransition,
  clearSteps,
  deleteJob,
  detach,
  markUnfinished,
  runEarly,
} from "../tables/lifecycle.js";
import { SqliteLookups } from "../tables/lookups.js";
import { hasStep } from "../tables/pairs.js";
import { addParents } from "../tables/parents.js";

/** Applies one `JobUpdate`, and returns whether it counts as applied. */
export function update(tx: Transaction, change: JobUpdate): boolean {
  const { id, claim, notes, progress, step, wakeIfStep } = change;
  const { db } = tx;
  const job = claim === undefined ? readRow(tx, id) : readLeasedJob(tx, { id, claim });
  if (!job) return false;
  // A job that was cancelled under this claim still stores the step, whose work has been done.
  if (step && db.run("INSERT OR IGNORE INTO jobwarden_steps VALUES (?, ?, ?)", id, ...step) > 0) {
    const wakes = wakeIfStep !== undefined && job.started !== null && hasStep(tx, id, wakeIfStep);
    if (wakes && canApply(TRANSITIONS.runEarly, job.status)) runEarly(tx, job);
  }
  if (claim !== undefined && job.status !== "running") return false;
  for (const [name, json] of notes ?? []) {
    if (json === null) db.run("DELETE FROM jobwarden_notes WHERE job = ? AND name = ?", id, name);
    else db.run("REPLACE INTO jobwarden_notes VALUES (?, ?, ?)", id, name, json);
  }
  if (progress !== undefined)
    db.run("UPDATE jobwarden_jobs SET progress = ? WHERE id = ?", progress, id);
  return true;
}

/** Cancels one job. Returns false if it is missing or has ended. */
export function cancel(tx: Transaction, id: number, reason: Encoded): boolean {
  const job = readRow(tx, id);
  if (!job || !canApply(TRANSITIONS.cancel, job.status)) return false;
  applyTransition(tx, job, TRANSITIONS.cancel, reason);
  return true;
}

/** Applies one `RetryChange`, or says why not. */
export function retry(tx: Transaction, change: RetryChange): Refusal | null {
  const { db, now } = tx;
  const { id, parents } = change;
  const job = readRow(tx, id);
  if (!job) return { refused: "missing" };
  const refusal = refuseRetry(new SqliteLookups(db), job, change);
  if (refusal) return refusal;

  const { runAt, expires, clearsSteps } = planRetry(job, change, now);
  if (clearsSteps) clearSteps(tx, id);
  if (hasEnded(job)) markUnfinished(tx, job);
  detach(tx, job);
  if (parents) db.run("DELETE FROM jobwarden_edges WHERE child = ?", id);
  const { openParents, badParents } = parents ? addParents(tx, id, parents) : job;
  // The counts are by queue, and the job's queue may change.
  tx.count(job, -1);
  db.run(
    `UPDATE jobwarden_jobs SET started = NULL, retried = ?, run_at = ?, expires = ?, queue = ?, lax = ?,
       policy = coalesce(?, policy), priority = coalesce(?, priority), open_parents = ?, bad_parents = ?
     WHERE id = ?`,
    now,
    runAt,
    expires,
    change.queue ?? job.queue,
    Number(change.lax ?? job.lax),
    change.policy ?? null,
    change.priority ?? null,
    openParents,
    badParents,
    id,
  );
  const changed = readRow(tx, id) as Row;
  tx.count(changed, 1);
  applyTransition(tx, changed, TRANSITIONS.retry);
  return null;
}

/** Removes one job, or says why not. */
export function remove(tx: Transaction, id: number): Refusal | null {
  const job = readRow(tx, id);
  if (!job) return { refused: "missing" };
  const refusal = refuseRemove(job);
  if (refusal) return refusal;
  deleteJob(tx, job);
  return null;
}

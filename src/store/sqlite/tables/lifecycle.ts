// Applies a row of the transition table to a job, with all that follows for its key, its children and
// the jobs that it has enqueued.
import type { Encoded } from "../../../base/index.js";
import type { JobStatus } from "../../index.js";
import {
  chooseFailure,
  type EndStatus,
  hasEnded,
  isEndStatus,
  nextStatus,
  TRANSITIONS,
  type Transition,
  toVerdict,
  type Verdict,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { addEnding } from "./endings.js";
import { deleteInput } from "./inputs.js";
import { type CountedJob, type Row, SET_WAITING, StatusUpdate } from "./jobs.js";
import { leaveKey, park } from "./keys.js";

/** What is needed to end a job. */
export type EndingJob = CountedJob & Pick<Row, "hasChildren" | "key">;

/** An update that ends jobs. Its parameters are the time, those of `columns` and that of `selection`. */
function createEndUpdate(columns: string, selection?: string): StatusUpdate {
  return new StatusUpdate((status, transition) => {
    const failure = chooseFailure(transition);
    const outcome = `outcome = '${status}', failure = ${failure ? `'${failure}'` : "NULL"}`;
    return `${outcome}, finished = ?, ${columns}`;
  }, selection);
}

const REPORTED = "lease_round = NULL, reported = claims";

const END = createEndUpdate("result = ?, lease_round = NULL");
const END_KEEPING_LEASE = createEndUpdate("result = ?");
const END_BY_REPORT = createEndUpdate(`result = ?, ${REPORTED}`);
const END_MANY_BY_REPORT = createEndUpdate(
  `result = results.value, ${REPORTED}`,
  "FROM json_each(?) AS results WHERE jobwarden_jobs.id = CAST(results.key AS INTEGER)",
);

/** Makes a transition. `result` is the value, error or reason to store if the job ends. */
export function applyTransition(
  tx: Transaction,
  job: Row,
  transition: Transition,
  result: Encoded = null,
): void {
  enterStatus(tx, job, transition, nextStatus(transition, job.status, job, tx.now), result);
}

/** Makes a delayed job due now. */
export function runEarly(tx: Transaction, job: Row): void {
  applyTransition(tx, { ...job, runAt: tx.now }, TRANSITIONS.runEarly);
}

/** Writes the status that `nextStatus` has chosen, and does what follows from it. A claim is written by `claimJobs`. */
export function enterStatus(
  tx: Transaction,
  job: Row,
  transition: Transition,
  status: JobStatus,
  result: Encoded = null,
): void {
  if (isEndStatus(status)) endJob(tx, job, transition, status, result);
  else if (status === "parked") park(tx, job, transition);
  else {
    tx.db.run(SET_WAITING.prepare(tx, job, transition, status), job.runAt, job.id);
    if (status === "blocked") leaveKey(tx, job);
  }
}

/**
 * Ends a job and its lease, except that a running job keeps its lease when it is cancelled. `isReported`
 * is set if the job ends by the report of its current claim.
 */
export function endJob(
  tx: Transaction,
  job: EndingJob,
  transition: Transition,
  status: EndStatus,
  result: Encoded,
  isReported = false,
): void {
  const keepsLease = status === "cancelled" && job.status === "running";
  const update = keepsLease ? END_KEEPING_LEASE : isReported ? END_BY_REPORT : END;
  tx.db.run(update.prepare(tx, job, transition, status), tx.now, result, job.id);
  if (!keepsLease) leaveKey(tx, job);
  followEnd(tx, job, transition, status, result);
}

/** Finishes running jobs by the reports of their claims. One statement for all is quicker than `endJob` for each. */
export function finishJobs(tx: Transaction, finished: [job: EndingJob, result: Encoded][]): void {
  if (finished.length === 0) return;
  const transition = TRANSITIONS.finish;
  const status = nextStatus(transition, "running");
  const results: Record<number, Encoded> = {};
  let sql = "";
  for (const [job, result] of finished) {
    sql = END_MANY_BY_REPORT.prepare(tx, job, transition, status);
    results[job.id] = result;
  }
  tx.db.run(sql, tx.now, JSON.stringify(results));
  for (const [job, result] of finished) {
    leaveKey(tx, job);
    followEnd(tx, job, transition, status, result);
  }
}

/** Does what follows from a job's end for its children, the jobs that it has enqueued, and the history. */
function followEnd(
  tx: Transaction,
  job: EndingJob,
  transition: Transition,
  status: EndStatus,
  result: Encoded,
): void {
  if (chooseFailure(transition)) addEnding(tx, job.id);
  queueVerdict(tx, job, toVerdict(status));
  if (status !== "cancelled") return tx.countInHistory(status);
  tx.db.run(
    `REPLACE INTO jobwarden_cascades SELECT maker, 'made', ?, 0 FROM jobwarden_jobs
     WHERE maker = ? AND outcome IS NULL LIMIT 1`,
    result,
    job.id,
  );
}

/** Leaves a parent's new verdict for `advance` to apply to its children, starting again with the first. */
function queueVerdict(
  tx: Transaction,
  job: Pick<Row, "id" | "hasChildren">,
  verdict: Verdict,
): void {
  if (!job.hasChildren) return;
  tx.db.run("REPLACE INTO jobwarden_cascades VALUES (?, 'children', ?, 0)", job.id, verdict);
}

/** Clears the outcome of an ended job that is being retried. Its transition comes next. */
export function markUnfinished(tx: Transaction, job: Row): void {
  tx.db.run(
    `UPDATE jobwarden_jobs SET outcome = NULL, result = NULL, failure = NULL, finished = NULL
     WHERE id = ?`,
    job.id,
  );
  queueVerdict(tx, job, "open");
}

/**
 * Takes a job off its key, before it is debounced, retried or removed. A lease that it still has goes on
 * without the job, and keeps the key's hold.
 */
export function detach(tx: Transaction, job: Row): void {
  const hasLease = job.leaseRound !== null;
  if (hasLease) {
    tx.db.run(
      `INSERT INTO jobwarden_detached_leases
       SELECT id, claims, task, worker, lease_round, iif(holds, key, NULL) FROM jobwarden_jobs WHERE id = ?`,
      job.id,
    );
    tx.db.run("UPDATE jobwarden_jobs SET lease_round = NULL WHERE id = ?", job.id);
    job.leaseRound = null;
  }
  leaveKey(tx, job, hasLease);
  job.turn = null;
}

/**
 * Deletes a job's steps, so that it is no longer a reader of the jobs that they enqueued. Returns how
 * many rows it deleted.
 */
export function clearSteps({ db }: Transaction, id: number): number {
  const steps = db.run("DELETE FROM jobwarden_steps WHERE job = ?", id);
  return steps && steps + db.run("DELETE FROM jobwarden_readers WHERE reader = ?", id);
}

/**
 * Deletes a job that is not running, and all that belongs to it. Its children keep their edges. Returns
 * how many rows it deleted.
 */
export function deleteJob(tx: Transaction, job: Row): number {
  const { db } = tx;
  if (!hasEnded(job)) queueVerdict(tx, job, "bad");
  if (!hasEnded(job) || job.leaseRound !== null) detach(tx, job);
  tx.count(job, -1);
  db.run("UPDATE jobwarden_meta SET last_removed = ? WHERE last_removed < ?", job.id, job.id);
  return (
    db.run("DELETE FROM jobwarden_jobs WHERE id = ?", job.id) +
    db.run("DELETE FROM jobwarden_notes WHERE job = ?", job.id) +
    db.run("DELETE FROM jobwarden_errors WHERE job = ?", job.id) +
    db.run("DELETE FROM jobwarden_edges WHERE child = ?", job.id) +
    db.run("DELETE FROM jobwarden_readers WHERE job = ?", job.id) +
    deleteInput(tx, job.id) +
    clearSteps(tx, job.id)
  );
}

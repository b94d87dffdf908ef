// The work that follows from time and from earlier operations: expiries, delays and cascades. A cascade
// is stored work: to apply a parent's verdict to its children, or to cancel the jobs of a cancelled maker.
import { MAX_ANSWER_BYTES, STEP } from "../../index.js";
import { TRANSITIONS, type Verdict } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { addEnding } from "../tables/endings.js";
import { type Row, readRow } from "../tables/jobs.js";
import { applyTransition } from "../tables/lifecycle.js";
import { applyVerdict } from "../tables/parents.js";

const EXPIRING = `jobwarden_jobs INDEXED BY jobwarden_expiring
  WHERE expires IS NOT NULL AND started IS NULL AND outcome IS NULL`;

const PENDING_WORK = `SELECT
  (SELECT min(expires) FROM ${EXPIRING}) AS expiry,
  (SELECT min(run_at) FROM jobwarden_jobs WHERE status = 'delayed') AS delay,
  coalesce((SELECT min(rowid) FROM jobwarden_cascades WHERE kind = 'made'),
    (SELECT min(rowid) FROM jobwarden_cascades)) AS cascade,
  EXISTS (SELECT 1 FROM jobwarden_endings) AS hasEndings`;

/** The times of the next expiry and the next end of a delay, the next cascade, and whether there are endings. */
export interface PendingWork {
  expiry: number | null;
  delay: number | null;
  cascade: number | null;
  hasEndings: number;
}

interface Cascade {
  job: number;
  kind: "children" | "made";
  /** The parent's verdict, or the maker's reason. */
  detail: string | null;
  /** The id of the last child that has been handled. */
  after: number;
}

/** Reads what `advance` has to do next. */
export function readPendingWork({ db }: Transaction): PendingWork {
  return db.get(PENDING_WORK) as PendingWork;
}

/** Reads each job just before it is handled, since handling one can let a key admit another. */
function forEachJob(tx: Transaction, ids: number[], handle: (job: Row) => void): number {
  for (const id of ids) handle(readRow(tx, id) as Row);
  return ids.length;
}

/** Runs a cascade as far as the budget allows, and returns how much of the budget that took. */
function runCascade(tx: Transaction, rowid: number, budget: number): number {
  const { db } = tx;
  const { job, kind, detail, after } = db.get(
    "SELECT job, kind, detail, after FROM jobwarden_cascades WHERE rowid = ?",
    rowid,
  ) as Cascade;
  // Each job that is cancelled gets a copy of the reason, so a long one makes the step shorter.
  const limit = Math.min(budget, Math.ceil(MAX_ANSWER_BYTES / (detail?.length || 1)));
  let done: number;
  if (kind === "made") {
    const ids = db.values<number>(
      "SELECT id AS value FROM jobwarden_jobs INDEXED BY jobwarden_made WHERE maker = ? AND outcome IS NULL LIMIT ?",
      job,
      limit,
    );
    done = forEachJob(tx, ids, (made) => {
      applyTransition(tx, made, TRANSITIONS.cancelWithMaker, detail);
      addEnding(tx, made.id);
    });
  } else {
    const edges = db.all<{ child: number; verdict: Verdict }>(
      "SELECT child, verdict FROM jobwarden_edges WHERE parent = ? AND child > ? ORDER BY child LIMIT ?",
      job,
      after,
      limit,
    );
    for (const edge of edges) applyVerdict(tx, job, edge, detail as Verdict);
    done = edges.length;
    if (done === limit) {
      db.run(
        "UPDATE jobwarden_cascades SET after = ? WHERE rowid = ?",
        edges.at(-1)?.child ?? 0,
        rowid,
      );
    }
  }
  if (done === limit) return budget;
  db.run("DELETE FROM jobwarden_cascades WHERE rowid = ?", rowid);
  return Math.max(done, Math.ceil((done * (detail?.length ?? 0) * STEP) / MAX_ANSWER_BYTES), 1);
}

/** One step of `Store.advance`. */
export function advance(tx: Transaction): boolean {
  const { db, now } = tx;
  for (let budget = STEP; budget > 0; ) {
    const pending = readPendingWork(tx);
    if (pending.expiry !== null && pending.expiry <= now) {
      const ids = db.values<number>(
        `SELECT id AS value FROM ${EXPIRING} AND expires <= ? ORDER BY expires, id LIMIT ?`,
        now,
        budget,
      );
      budget -= forEachJob(tx, ids, (job) => applyTransition(tx, job, TRANSITIONS.expire));
    } else if (pending.delay !== null && pending.delay <= now) {
      const ids = db.values<number>(
        `SELECT id AS value FROM jobwarden_jobs WHERE status = 'delayed' AND run_at <= ?
         ORDER BY run_at, id LIMIT ?`,
        now,
        budget,
      );
      budget -= forEachJob(tx, ids, (job) => applyTransition(tx, job, TRANSITIONS.endDelay));
    } else if (pending.cascade !== null) budget -= runCascade(tx, pending.cascade, budget);
    else return false;
  }
  return true;
}

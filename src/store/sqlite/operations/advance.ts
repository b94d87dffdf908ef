import { MOST_BYTES, STEP, type Verdict } from "../../index.js";
import { noteEnding } from "../tables/endings.js";
import { duplicateOf } from "../tables/parents.js";
import { end, place, reopen } from "../tables/lifecycle.js";
import { isUnstarted, type Row, rowOf } from "../tables/jobs.js";
import type { Transaction } from "../connection/transaction.js";

const EXPIRING = `jobwarden_jobs INDEXED BY jobwarden_expiring
  WHERE expires IS NOT NULL AND started IS NULL AND outcome IS NULL`;

const AGENDA = `SELECT
  (SELECT min(expires) FROM ${EXPIRING}) AS expiry,
  (SELECT min(run_at) FROM jobwarden_jobs WHERE status = 'delayed') AS delay,
  coalesce((SELECT min(rowid) FROM jobwarden_cascades WHERE kind = 'made'),
    (SELECT min(rowid) FROM jobwarden_cascades)) AS cascade,
  EXISTS (SELECT 1 FROM jobwarden_endings) AS hasEndings`;

/** The first expiry, the first end of a delay and the next cascade, and whether `takeEndings` has any. */
export interface Agenda {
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
  /** The last child told. */
  after: number;
}

/** What `advance` has ahead of it. */
export function agendaOf({ db }: Transaction): Agenda {
  return db.get(AGENDA) as Agenda;
}

/** Reads each job just before it is handled, since handling one can let a key admit another. */
function forEachJob(tx: Transaction, ids: number[], handle: (job: Row) => void): number {
  for (const id of ids) handle(rowOf(tx, id) as Row);
  return ids.length;
}

function tell(tx: Transaction, parent: number, id: number, was: Verdict, verdict: Verdict): void {
  const child = rowOf(tx, id) as Row;
  child.open_parents += Number(verdict === "open") - Number(was === "open");
  child.bad_parents += Number(verdict === "bad") - Number(was === "bad");
  tx.db.run(
    "UPDATE jobwarden_edges SET verdict = ? WHERE parent = ? AND child = ?",
    verdict,
    parent,
    id,
  );
  tx.db.run(
    "UPDATE jobwarden_jobs SET open_parents = ?, bad_parents = ? WHERE id = ?",
    child.open_parents,
    child.bad_parents,
    id,
  );
  if (isUnstarted(child)) {
    const isHeldUp = child.open_parents > 0 || (child.bad_parents > 0 && !child.lax);
    if (isHeldUp || child.status === "blocked") place(tx, child);
  } else if (child.failure === "PARENT_FAILED" && child.bad_parents === 0 && !duplicateOf(tx, id)) {
    reopen(tx, child);
    place(tx, child);
  }
}

function cascade(tx: Transaction, rowid: number, budget: number): number {
  const { db } = tx;
  const { job, kind, detail, after } = db.get(
    "SELECT job, kind, detail, after FROM jobwarden_cascades WHERE rowid = ?",
    rowid,
  ) as Cascade;
  // Each job that is cancelled gets a copy of the reason, so a long one makes the step shorter.
  const limit = Math.min(budget, Math.ceil(MOST_BYTES / (detail?.length || 1)));
  let done: number;
  if (kind === "made") {
    const ids = db.values<number>(
      "SELECT id AS value FROM jobwarden_jobs INDEXED BY jobwarden_made WHERE maker = ? AND outcome IS NULL LIMIT ?",
      job,
      limit,
    );
    done = forEachJob(tx, ids, (made) => {
      end(tx, made, "cancelled", detail);
      noteEnding(tx, made.id);
    });
  } else {
    const edges = db.all<{ child: number; verdict: Verdict }>(
      "SELECT child, verdict FROM jobwarden_edges WHERE parent = ? AND child > ? ORDER BY child LIMIT ?",
      job,
      after,
      limit,
    );
    for (const { child, verdict } of edges) tell(tx, job, child, verdict, detail as Verdict);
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
  return Math.max(done, Math.ceil((done * (detail?.length ?? 0) * STEP) / MOST_BYTES), 1);
}

/** One step of `Store.advance`. */
export function advance(tx: Transaction): boolean {
  const { db, now } = tx;
  for (let budget = STEP; budget > 0; ) {
    const agenda = agendaOf(tx);
    if (agenda.expiry !== null && agenda.expiry <= now) {
      const ids = db.values<number>(
        `SELECT id AS value FROM ${EXPIRING} AND expires <= ? ORDER BY expires, id LIMIT ?`,
        now,
        budget,
      );
      budget -= forEachJob(tx, ids, (job) => end(tx, job, "failed", null, "EXPIRED"));
    } else if (agenda.delay !== null && agenda.delay <= now) {
      const ids = db.values<number>(
        `SELECT id AS value FROM jobwarden_jobs WHERE status = 'delayed' AND run_at <= ?
         ORDER BY run_at, id LIMIT ?`,
        now,
        budget,
      );
      budget -= forEachJob(tx, ids, (job) => place(tx, job));
    } else if (agenda.cascade !== null) budget -= cascade(tx, agenda.cascade, budget);
    else return false;
  }
  return true;
}

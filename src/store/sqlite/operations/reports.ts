// Records what workers report about their claims.
import type { Encoded } from "../../../base/index.js";
import { type Hold, KEPT_ERRORS, type Report } from "../../index.js";
import { findHoldName, nextStatus, planReport, TRANSITIONS } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { applyKeyHold } from "../tables/keys.js";
import { endLease } from "../tables/leases.js";
import { type EndingJob, endJob, finishJobs } from "../tables/lifecycle.js";
import { hasStep } from "../tables/pairs.js";
import { extendHold } from "../tables/rates.js";
import { MAX_SHORT_TEXT } from "../tables/sizes.js";

type RunningJob = [
  id: number,
  claim: number,
  task: string,
  queue: string,
  hasChildren: number,
  key: string | null,
];

/** Call it after the transition, which has counted the attempt in `spent`. */
function recordError({ db, now }: Transaction, id: number, error: string): void {
  db.run(
    "INSERT INTO jobwarden_errors SELECT id, claims, spent, ?, worker, ? FROM jobwarden_jobs WHERE id = ?",
    now,
    error,
    id,
  );
  db.run(
    `DELETE FROM jobwarden_errors WHERE rowid IN
       (SELECT rowid FROM jobwarden_errors WHERE job = ? ORDER BY claim DESC LIMIT -1 OFFSET ?)`,
    id,
    KEPT_ERRORS,
  );
}

function applyHold(tx: Transaction, hold: Hold, task: string, key: string | null): void {
  const name = findHoldName(hold, task, key);
  if (name === undefined) return;
  extendHold(tx, name, hold.duration);
  if (key !== null && hold.scope === "key") applyKeyHold(tx, key);
}

/** Applies reports in their order. Those that finish a job, and follow each other, are written together. */
class ReportWriter {
  readonly #tx: Transaction;
  readonly #finished: [job: EndingJob, result: Encoded][] = [];

  constructor(tx: Transaction) {
    this.#tx = tx;
  }

  /** Applies the report of a job's current claim, at the latest in the next `flush`. */
  recordCurrent(report: Report, [id, claim, task, queue, hasChildren, key]: RunningJob): void {
    const tx = this.#tx;
    const job: EndingJob = { id, task, queue, status: "running", hasChildren, key };
    const plan = planReport(report, tx.now, (name) => hasStep(tx, id, name));
    const { transition, result = null, error, retried = null } = plan;
    const isShort = (result?.length ?? 0) <= MAX_SHORT_TEXT;
    if (transition === TRANSITIONS.finish && isShort && !report.hold) {
      this.#finished.push([job, result]);
      return;
    }
    this.flush();
    if (report.hold) applyHold(tx, report.hold, task, key);
    if (transition.to === "placement") {
      const sql =
        "UPDATE jobwarden_jobs SET reported = ?, retried = coalesce(?, retried) WHERE id = ?";
      tx.db.run(sql, claim, retried, id);
      endLease(tx, report, plan);
    } else endJob(tx, job, transition, nextStatus(transition, job.status), result, true);
    if (error !== undefined) recordError(tx, id, error);
  }

  /**
   * Takes a report that is stale, a repeat or about a cancelled job. Returns whether a report was recorded
   * for its claim earlier.
   */
  recordOther(report: Report): boolean {
    this.flush();
    endLease(this.#tx, report, { transition: TRANSITIONS.interrupt });
    const sql = "SELECT 1 FROM jobwarden_jobs WHERE id = ? AND reported = ?";
    return this.#tx.db.get(sql, report.id, report.claim) !== undefined;
  }

  flush(): void {
    finishJobs(this.#tx, this.#finished.splice(0));
  }
}

/** Applies each report. Returns for each whether it is the one recorded for its claim, now or earlier. */
export function recordReports(tx: Transaction, reports: Report[]): boolean[] {
  if (reports.length === 0) return [];
  // Applying one report never changes another running job, so all the jobs can be read in one query.
  const rows = tx.db.tuples<RunningJob>(
    `SELECT json_group_array(json_array(job.id, claims, task, queue, has_children, job.key)) AS value
     FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value
     WHERE status = 'running'`,
    JSON.stringify(reports.map(({ id }) => id)),
  );
  const running = new Map<number, RunningJob>();
  for (const job of rows) running.set(job[0], job);
  const writer = new ReportWriter(tx);
  const accepted = reports.map((report) => {
    const job = running.get(report.id);
    if (job?.[1] !== report.claim) return writer.recordOther(report);
    running.delete(report.id);
    writer.recordCurrent(report, job);
    return true;
  });
  writer.flush();
  return accepted;
}

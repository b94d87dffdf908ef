import { KEPT_ERRORS, type Report } from "../../index.js";
import { release } from "../tables/leases.js";
import { end } from "../tables/lifecycle.js";
import type { Transaction } from "../connection/transaction.js";

type RunningJob = [
  id: number,
  claim: number,
  task: string,
  queue: string,
  hasChildren: number,
  key: string | null,
];

function recordError({ db, now }: Transaction, report: Report & { error: string }): void {
  const { id, type, error } = report;
  const retries = Number(type === "retry");
  db.run(
    `UPDATE jobwarden_jobs SET spent = spent + 1, retries = retries + ?, retried = iif(?, ?, retried)
     WHERE id = ?`,
    retries,
    retries,
    now,
    id,
  );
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

function record(
  tx: Transaction,
  report: Report,
  [id, claim, task, queue, has_children, key]: RunningJob,
): void {
  const job = { id, task, queue, status: "running" as const, has_children, key };
  if ("error" in report) recordError(tx, report);
  if (report.type === "finished") end(tx, job, "finished", report.result, null, claim);
  else if (report.type === "failed") end(tx, job, "failed", report.error, null, claim);
  else {
    tx.db.run("UPDATE jobwarden_jobs SET reported = ? WHERE id = ?", claim, id);
    release(tx, report, ("cause" in report && report.cause) || report.delay);
  }
}

/** Applies each report, and returns whether it stands. */
export function recordAll(tx: Transaction, reports: Report[]): boolean[] {
  if (reports.length === 0) return [];
  // Nothing that one report sets off can change another running job, so they are read together.
  const rows = tx.db.tuples<RunningJob>(
    `SELECT json_group_array(json_array(job.id, claims, task, queue, has_children, job.key)) AS value
     FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value
     WHERE status = 'running'`,
    JSON.stringify(reports.map(({ id }) => id)),
  );
  const running = new Map(rows.map((job) => [job[0], job]));
  return reports.map((report) => {
    const { id, claim } = report;
    const job = running.get(id);
    if (job?.[1] === claim) {
      running.delete(id);
      record(tx, report, job);
      return true;
    }
    // The job was cancelled, or the report is stale or a repeat.
    release(tx, report, "interrupted");
    return !!tx.db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ? AND reported = ?", id, claim);
  });
}

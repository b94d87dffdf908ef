import { type JobStatus, KEPT_ERRORS, type Report } from "../index.js";
import { end, release } from "./lifecycle.js";
import { type Row, rowOf } from "./row.js";
import type { Transaction } from "./transaction.js";

type Lease = [
  id: number,
  claim: number,
  task: string,
  queue: string,
  status: JobStatus,
  hasChildren: number,
  key: string | null,
];

function recordError({ db, now }: Transaction, report: Report & { error: string }): void {
  const { id, type, error } = report;
  const retries = Number(type === "retry");
  db.run(
    `UPDATE jobwarden_jobs SET spent = spent + 1, retries = retries + ?, retried = iif(?, ?, retried)
     WHERE id = ?`,
    ...[retries, retries, now, id],
  );
  db.run(
    "INSERT INTO jobwarden_errors SELECT id, claims, spent, ?, worker, ? FROM jobwarden_jobs WHERE id = ?",
    ...[now, error, id],
  );
  db.run(
    `DELETE FROM jobwarden_errors WHERE rowid IN
       (SELECT rowid FROM jobwarden_errors WHERE job = ? ORDER BY claim DESC LIMIT -1 OFFSET ?)`,
    ...[id, KEPT_ERRORS],
  );
}

function record(
  tx: Transaction,
  report: Report,
  [id, claim, task, queue, status, has_children, key]: Lease,
): boolean {
  if (status !== "running") {
    release(tx, rowOf(tx, id) as Row, 0);
    return false;
  }
  const job = { id, task, queue, status, has_children, key };
  if ("error" in report) recordError(tx, report);
  if (report.type === "finished") end(tx, job, "finished", report.result, null, claim);
  else if (report.type === "failed") end(tx, job, "failed", report.error, null, claim);
  else {
    tx.db.run("UPDATE jobwarden_jobs SET reported = ? WHERE id = ?", claim, id);
    release(tx, rowOf(tx, id) as Row, report.delay);
  }
  return true;
}

/** Applies each report, and returns whether it stands. */
export function recordAll(tx: Transaction, reports: Report[]): boolean[] {
  if (reports.length === 0) return [];
  // Nothing that one report sets off can change another leased job, so they are read together.
  const rows = tx.db.tuples<Lease>(
    `SELECT json_group_array(json_array(job.id, claims, task, queue, status, has_children, job.key)) AS value
     FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value
     WHERE lease_round IS NOT NULL`,
    JSON.stringify(reports.map(({ id }) => id)),
  );
  const leases = new Map(rows.map((lease) => [lease[0], lease]));
  return reports.map((report) => {
    const { id, claim } = report;
    const lease = leases.get(id);
    if (lease?.[1] !== claim)
      return !!tx.db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ? AND reported = ?", id, claim);
    leases.delete(id);
    return record(tx, report, lease);
  });
}

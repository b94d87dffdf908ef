// Deletes old jobs, and the rows of other tables that have lapsed, in steps of bounded size.

import { HOUR, STEP } from "../../index.js";
import { refuseRemove } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { type Row, readRow } from "../tables/jobs.js";
import { deleteJob } from "../tables/lifecycle.js";
import { readCounts } from "./queries.js";

/** Deleting or reading a row of a small table costs about this share of removing a job. */
const ROW_COST = 0.05;

/** The cursor that asks for another round of `dropLapsed`. */
const MORE_LAPSED = "lapsed";

/**
 * Deletes lapsed rows, and returns whether there may be more. Rate claims, unique periods and endings can be
 * as many as the jobs, so they are deleted in steps.
 */
function dropLapsed({ db, now }: Transaction): boolean {
  const limit = STEP / ROW_COST;
  const dayAgo = now - 24 * HOUR;
  db.run("DELETE FROM jobwarden_locks WHERE expires <= ?", now);
  db.run("DELETE FROM jobwarden_tokens WHERE lapses <= ?", now);
  db.run("DELETE FROM jobwarden_history WHERE hour < ?", dayAgo);
  db.run("DELETE FROM jobwarden_counts WHERE count = 0");
  const claims = db.run(
    `DELETE FROM jobwarden_rate_claims WHERE (name, lapses, at) IN
       (SELECT name, lapses, at FROM jobwarden_rate_claims WHERE lapses <= ? LIMIT ?)`,
    now,
    limit,
  );
  const periods = db.run(
    `DELETE FROM jobwarden_unique_periods WHERE name IN
       (SELECT name FROM jobwarden_unique_periods WHERE lapses <= ? LIMIT ?)`,
    now,
    limit,
  );
  const endings = db.run(
    "DELETE FROM jobwarden_endings WHERE at <= ? AND serial < (SELECT min(serial) FROM jobwarden_endings) + ?",
    dayAgo,
    limit,
  );
  return [claims, periods, endings].includes(limit);
}

/** Whether a job has a lease, or a child or reader that is stored and not finished. */
function isNeeded({ db }: Transaction, job: Row): boolean {
  if (job.leaseRound !== null) return true;
  const hasUnfinished = (table: string, other: string, own: string) =>
    db.get(
      `SELECT 1 FROM ${table} CROSS JOIN jobwarden_jobs ON id = ${other} WHERE ${own} = ? AND status <> 'finished'`,
      job.id,
    ) !== undefined;
  if (job.hasChildren && hasUnfinished("jobwarden_edges", "child", "parent")) return true;
  return hasUnfinished("jobwarden_readers", "reader", "job");
}

/** Removes a job unless it is needed. `rows` is about how many rows that read or deleted. */
function pruneJob(tx: Transaction, job: Row): { isRemoved: boolean; rows: number } {
  const sql = "SELECT count(*) AS value FROM jobwarden_edges WHERE parent = ?";
  const children = job.hasChildren ? (tx.db.values<number>(sql, job.id)[0] ?? 0) : 0;
  const isRemoved = !refuseRemove(job) && !isNeeded(tx, job);
  return { isRemoved, rows: children + (isRemoved ? deleteJob(tx, job) : 0) };
}

/**
 * `Store.prune`. It scans the jobs of each queue and task by id, and goes on to the next queue and task at
 * the first job that was created after the cutoff. The cursor is the position in that scan.
 */
export function prune(
  tx: Transaction,
  state: "finished" | "failed" | "cancelled",
  age: number,
  cursor: string | null,
): { removed: number; cursor: string | null } {
  const isStart = cursor === null || cursor === MORE_LAPSED;
  if (isStart && dropLapsed(tx)) return { removed: 0, cursor: MORE_LAPSED };
  const cutoff = tx.now - age;
  const from: [queue: string, task: string, id: number] = isStart
    ? ["", "", 0]
    : JSON.parse(cursor);
  const groups = readCounts(tx, { states: [state] });
  const toSortKey = (queue: string, task: string) => Buffer.from(`${queue}\0${task}`);
  const isAhead = ({ queue, task }: (typeof groups)[number]) =>
    Buffer.compare(toSortKey(queue, task), toSortKey(from[0], from[1])) >= 0;
  let removed = 0;
  let budget = STEP;
  for (const { queue, task } of groups.filter(isAhead)) {
    const rows = tx.db.all<{ id: number; created: number; finished: number }>(
      `SELECT id, created, finished FROM jobwarden_jobs INDEXED BY jobwarden_listed
       WHERE outcome = ? AND queue = ? AND task = ? AND id > ? ORDER BY id LIMIT ?`,
      state,
      queue,
      task,
      queue === from[0] && task === from[1] ? from[2] : 0,
      budget,
    );
    for (const { id, created, finished } of rows) {
      if (created > cutoff) break;
      const done = finished <= cutoff ? pruneJob(tx, readRow(tx, id) as Row) : undefined;
      if (done?.isRemoved) removed++;
      budget -= 1 + Math.floor((done?.rows ?? 0) * ROW_COST);
      if (budget <= 0) return { removed, cursor: JSON.stringify([queue, task, id]) };
    }
  }
  return { removed, cursor: null };
}

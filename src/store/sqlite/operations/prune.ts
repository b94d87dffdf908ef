import { HOUR, STEP } from "../../index.js";
import { erase } from "../tables/lifecycle.js";
import { groupsOf } from "./queries.js";
import { type Row, rowOf } from "../tables/jobs.js";
import type { Transaction } from "../connection/transaction.js";

/** Deleting or reading a row of a small table costs about this share of removing a job. */
const ROW_COST = 0.05;

/** The cursor that asks for another round of `dropLapsed`. */
const MORE_LAPSED = "lapsed";

/** Returns whether there may be more. The two tables that can grow with the number of jobs go in steps. */
function dropLapsed({ db, now }: Transaction): boolean {
  const most = STEP / ROW_COST;
  const dayAgo = now - 24 * HOUR;
  db.run("DELETE FROM jobwarden_locks WHERE expires <= ?", now);
  db.run("DELETE FROM jobwarden_tokens WHERE lapses <= ?", now);
  db.run("DELETE FROM jobwarden_history WHERE hour < ?", dayAgo);
  db.run("DELETE FROM jobwarden_counts WHERE count = 0");
  const claims = db.run(
    `DELETE FROM jobwarden_rate_claims WHERE (name, lapses, at) IN
       (SELECT name, lapses, at FROM jobwarden_rate_claims WHERE lapses <= ? LIMIT ?)`,
    now,
    most,
  );
  const endings = db.run(
    "DELETE FROM jobwarden_endings WHERE at <= ? AND serial < (SELECT min(serial) FROM jobwarden_endings) + ?",
    dayAgo,
    most,
  );
  return claims === most || endings === most;
}

/** Whether a job has a lease, or a child or reader that is stored and not finished. */
function isNeeded({ db }: Transaction, job: Row): boolean {
  if (job.lease_round !== null) return true;
  const unfinished = (table: string, other: string, own: string) =>
    db.get(
      `SELECT 1 FROM ${table} CROSS JOIN jobwarden_jobs ON id = ${other} WHERE ${own} = ? AND status <> 'finished'`,
      job.id,
    ) !== undefined;
  if (job.has_children && unfinished("jobwarden_edges", "child", "parent")) return true;
  return unfinished("jobwarden_readers", "reader", "job");
}

/** Removes a job unless it is needed. `rows` is about how many rows that read or deleted. */
function pruneJob(tx: Transaction, job: Row): { isRemoved: boolean; rows: number } {
  const sql = "SELECT count(*) AS value FROM jobwarden_edges WHERE parent = ?";
  const children = job.has_children ? (tx.db.values<number>(sql, job.id)[0] ?? 0) : 0;
  const isRemoved = !isNeeded(tx, job);
  return { isRemoved, rows: children + (isRemoved ? erase(tx, job) : 0) };
}

/**
 * `Store.prune`. It walks each queue and task by id, and leaves one at its first job that was created
 * too late to have ended in time. The cursor is the place in that walk.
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
  const groups = groupsOf(tx, { states: [state] });
  const place = (queue: string, task: string) => Buffer.from(`${queue}\0${task}`);
  const isAhead = ({ queue, task }: (typeof groups)[number]) =>
    Buffer.compare(place(queue, task), place(from[0], from[1])) >= 0;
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
      const done = finished <= cutoff ? pruneJob(tx, rowOf(tx, id) as Row) : undefined;
      if (done?.isRemoved) removed++;
      budget -= 1 + Math.floor((done?.rows ?? 0) * ROW_COST);
      if (budget <= 0) return { removed, cursor: JSON.stringify([queue, task, id]) };
    }
  }
  return { removed, cursor: null };
}

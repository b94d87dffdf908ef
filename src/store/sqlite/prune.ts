import { HOUR, STEP } from "../index.js";
import { erase } from "./lifecycle.js";
import { groupsOf } from "./queries.js";
import { type Row, rowOf } from "./row.js";
import type { Transaction } from "./transaction.js";

function dropLapsed({ db, now }: Transaction): void {
  db.run("DELETE FROM jobwarden_locks WHERE expires <= ?", now);
  db.run("DELETE FROM jobwarden_tokens WHERE lapses <= ?", now);
  db.run("DELETE FROM jobwarden_rates WHERE lapses <= ?", now);
  db.run("DELETE FROM jobwarden_history WHERE hour < ?", now - 24 * HOUR);
  db.run("DELETE FROM jobwarden_counts WHERE count = 0");
}

function isNeeded({ db }: Transaction, job: Row): boolean {
  if (job.lease_round !== null) return true;
  const sql = `SELECT 1 FROM jobwarden_edges JOIN jobwarden_jobs ON id = child
    WHERE parent = ? AND status <> 'finished'`;
  return Boolean(job.has_children && db.get(sql, job.id));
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
  if (cursor === null) dropLapsed(tx);
  const cutoff = tx.now - age;
  const from: [queue: string, task: string, id: number] = JSON.parse(cursor ?? '["", "", 0]');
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
      ...[state, queue, task, queue === from[0] && task === from[1] ? from[2] : 0, budget],
    );
    for (const { id, created, finished } of rows) {
      if (created > cutoff) break;
      const job = finished <= cutoff ? rowOf(tx, id) : undefined;
      if (job && !isNeeded(tx, job)) {
        erase(tx, job);
        removed++;
      }
      if (--budget === 0) return { removed, cursor: JSON.stringify([queue, task, id]) };
    }
  }
  return { removed, cursor: null };
}

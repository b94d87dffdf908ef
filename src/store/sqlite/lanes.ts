import { countClaim, usage } from "./rates.js";
import { type Row, recount } from "./row.js";
import type { Transaction } from "./transaction.js";

interface Lane {
  holders: number;
  turns: number;
  /** The job that was admitted and has not been claimed. */
  next: number | null;
}

interface Head extends Pick<Row, "id" | "task" | "queue" | "status" | "run_at"> {
  holds: number;
  key_concurrency: number;
  key_limit: number | null;
}

function laneOf({ db }: Transaction, key: string): Lane {
  const lane = db.get<Lane>("SELECT holders, turns, next FROM jobwarden_lanes WHERE key = ?", key);
  return lane ?? { holders: 0, turns: 0, next: null };
}

function letIn(tx: Transaction, key: string, lane: Lane, job: Head): void {
  const rate = job.key_limit === null ? undefined : usage(tx, `key:${key}`);
  const opensAt = rate && rate.used >= (job.key_limit ?? 0) ? rate.lapses : null;
  lane.holders += 1 - job.holds;
  lane.next = job.id;
  recount(tx, job, opensAt === null ? "ready" : "delayed");
  tx.db.run(
    "UPDATE jobwarden_jobs SET status = ?, run_at = ?, holds = 1 WHERE id = ?",
    ...[job.status, opensAt ?? job.run_at, job.id],
  );
}

/** Admits the key's next job if it may, and writes the lane. */
function admit(tx: Transaction, key: string, lane: Lane): void {
  const head =
    lane.next === null
      ? tx.db.get<Head>(
          `SELECT id, task, queue, status, run_at, holds, key_concurrency, key_limit
           FROM jobwarden_jobs WHERE status = 'parked' AND key = ? ORDER BY turn LIMIT 1`,
          key,
        )
      : undefined;
  if (head && (head.holds || lane.holders < head.key_concurrency)) letIn(tx, key, lane, head);
  if (lane.holders === 0) tx.db.run("DELETE FROM jobwarden_lanes WHERE key = ?", key);
  else
    tx.db.run(
      "REPLACE INTO jobwarden_lanes VALUES (?, ?, ?, ?)",
      key,
      lane.holders,
      lane.turns,
      lane.next,
    );
}

/** Parks a job at its key, which may admit it at once. */
export function park(tx: Transaction, job: Row, key: string): void {
  const lane = laneOf(tx, key);
  if (lane.next === job.id) lane.next = null;
  recount(tx, job, "parked");
  tx.db.run(
    "UPDATE jobwarden_jobs SET status = 'parked', run_at = ?, turn = coalesce(turn, ?) WHERE id = ?",
    ...[job.run_at, ++lane.turns, job.id],
  );
  admit(tx, key, lane);
}

/** The job that a key admitted has been claimed. `per` is the span of its rate, if it has one. */
export function claimedFrom(tx: Transaction, key: string, per: number | null): void {
  if (per !== null) countClaim(tx, `key:${key}`, per);
  admit(tx, key, { ...laneOf(tx, key), next: null });
}

/** Takes a job's turn and hold. It must not be parked. */
export function leaveKey(tx: Transaction, { id, key }: Pick<Row, "id" | "key">): void {
  if (key === null) return;
  const [holds] = tx.db.values<number>(
    "SELECT holds AS value FROM jobwarden_jobs WHERE id = ? AND turn IS NOT NULL",
    id,
  );
  if (holds === undefined) return;
  tx.db.run("UPDATE jobwarden_jobs SET turn = NULL, holds = 0 WHERE id = ?", id);
  const lane = laneOf(tx, key);
  admit(tx, key, {
    ...lane,
    holders: lane.holders - holds,
    next: lane.next === id ? null : lane.next,
  });
}

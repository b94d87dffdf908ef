import { HOUR, type JobStatus } from "../index.js";
import type { Database } from "./database.js";

/** The milliseconds since the epoch by SQLite's clock, which a changed `Date.now` does not move. */
const NOW = "SELECT CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) AS now";

/** One transaction: its time, and the counts that it changes, which are written once at its end. */
export class Transaction {
  readonly db: Database;
  readonly now: number;
  readonly #counts = new Map<string, Map<string, Map<JobStatus, number>>>();
  readonly #ended = { finished: 0, failed: 0 };
  #lastId: number | undefined;

  constructor(db: Database, clock: (() => number) | undefined) {
    this.db = db;
    this.now = clock ? Math.floor(clock()) : (db.get(NOW) as { now: number }).now;
  }

  get lastId(): number {
    this.#lastId ??= this.db.values<number>(
      `SELECT max(last_removed, coalesce((SELECT max(id) FROM jobwarden_jobs), 0)) AS value
       FROM jobwarden_meta`,
    )[0];
    return this.#lastId ?? 0;
  }

  nextId(): number {
    this.#lastId = this.lastId + 1;
    return this.#lastId;
  }

  /** Counts a job into or out of the status that it has. */
  count(
    { queue, task, status }: { queue: string; task: string; status: JobStatus },
    change: 1 | -1,
  ): void {
    const counts = this.#counts.get(queue)?.get(task) ?? this.#startCounting(queue, task);
    counts.set(status, (counts.get(status) ?? 0) + change);
    if (change > 0 && (status === "finished" || status === "failed")) this.#ended[status]++;
  }

  writeCounts(): void {
    for (const [queue, tasks] of this.#counts) {
      for (const [task, counts] of tasks) {
        for (const [status, change] of counts) {
          if (change === 0) continue;
          this.db.run(
            `INSERT INTO jobwarden_counts VALUES (?, ?, ?, ?)
             ON CONFLICT DO UPDATE SET count = count + excluded.count`,
            ...[status, queue, task, change],
          );
        }
      }
    }
    this.#counts.clear();
    const { finished, failed } = this.#ended;
    if (finished + failed === 0) return;
    this.#ended.finished = this.#ended.failed = 0;
    this.db.run(
      `INSERT INTO jobwarden_history VALUES (?, ?, ?) ON CONFLICT DO UPDATE
       SET finished = finished + excluded.finished, failed = failed + excluded.failed`,
      ...[this.now - (this.now % HOUR), finished, failed],
    );
  }

  #startCounting(queue: string, task: string): Map<JobStatus, number> {
    const counts = new Map<JobStatus, number>();
    this.#counts.set(queue, (this.#counts.get(queue) ?? new Map()).set(task, counts));
    return counts;
  }
}

import { HOUR, type JobStatus } from "../../index.js";
import type { Database } from "./database.js";

/** One transaction: its time, and the counts that it changes, which are written once at its end. */
export class Transaction {
  readonly db: Database;
  readonly now: number;
  readonly #counts = new Map<string, Map<string, Map<JobStatus, number>>>();
  readonly #ended = { finished: 0, failed: 0 };
  /** The highest id ever given to a job. */
  lastId: number;

  constructor(db: Database, now: number, lastId: number) {
    this.db = db;
    this.now = now;
    this.lastId = lastId;
  }

  nextId(): number {
    return ++this.lastId;
  }

  /** Adds a job to the count for its queue, task and status, or takes it out. */
  count(
    { queue, task, status }: { queue: string; task: string; status: JobStatus },
    change: 1 | -1,
  ): void {
    const counts = this.#counts.get(queue)?.get(task) ?? this.#startCounting(queue, task);
    counts.set(status, (counts.get(status) ?? 0) + change);
  }

  /** Counts a job that has just ended in this hour's history. */
  countInHistory(status: "finished" | "failed"): void {
    this.#ended[status]++;
  }

  /** Writes the changes to the counts and the history that have built up. */
  writeCounts(): void {
    for (const [queue, tasks] of this.#counts) {
      for (const [task, counts] of tasks) {
        for (const [status, change] of counts) {
          if (change !== 0) this.#addToCount(status, queue, task, change);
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
      this.now - (this.now % HOUR),
      finished,
      failed,
    );
  }

  #addToCount(status: JobStatus, queue: string, task: string, change: number): void {
    const add =
      "UPDATE jobwarden_counts SET count = count + ? WHERE status = ? AND queue = ? AND task = ?";
    if (this.db.run(add, change, status, queue, task) > 0) return;
    // Insert a zero and then update it. A trigger refuses a new row with any other count, in order to
    // stop processes that still use schema version 1.
    this.db.run("INSERT INTO jobwarden_counts VALUES (?, ?, ?, 0)", status, queue, task);
    this.db.run(add, change, status, queue, task);
  }

  #startCounting(queue: string, task: string): Map<JobStatus, number> {
    const counts = new Map<JobStatus, number>();
    this.#counts.set(queue, (this.#counts.get(queue) ?? new Map()).set(task, counts));
    return counts;
  }
}

import { HOUR, type JobStatus } from "../../index.js";
import type { Database } from "./database.js";

/** Jobs are counted by these three fields. */
interface CountGroup {
  queue: string;
  task: string;
  status: JobStatus;
}

type StatusCounts = Record<JobStatus, number>;

/** At most this many of the newest jobs are left out of the counts. */
const MAX_UNCOUNTED = 32;

/**
 * One transaction: its time, and the counts that it changes, which are written once at its end.
 *
 * A transaction that only adds a few jobs leaves them out of `jobwarden_counts`, which saves writing a page.
 * They are the jobs after `last_counted`, and are counted before any job's status changes.
 */
export class Transaction {
  readonly db: Database;
  readonly now: number;
  /** By queue, then task. */
  readonly #counts = new Map<string, Map<string, StatusCounts>>();
  readonly #ended = { finished: 0, failed: 0 };
  /** The highest id ever given to a job. */
  lastId: number;

  #lastCounted: number;
  /** Set once the recent jobs have been counted. From then on each new job is counted as it is added. */
  #isCounting = false;

  constructor(
    db: Database,
    now: number,
    { lastId, lastCounted }: { lastId: number; lastCounted: number },
  ) {
    this.#lastCounted = lastCounted;
    this.db = db;
    this.now = now;
    this.lastId = lastId;
  }

  nextId(): number {
    return ++this.lastId;
  }

  /** Call it when a job has been inserted. */
  countNew(job: CountGroup): void {
    if (this.#isCounting) this.count(job, 1);
    else if (this.lastId - this.#lastCounted > MAX_UNCOUNTED) this.countRecentJobs();
  }

  /** Counts the jobs that were left out, by reading their rows. */
  countRecentJobs(): void {
    if (this.#isCounting) return;
    this.#isCounting = true;
    if (this.#lastCounted === this.lastId) return;
    const sql =
      "SELECT json_group_array(json_array(queue, task, status)) AS value FROM jobwarden_jobs WHERE id > ?";
    for (const [queue, task, status] of this.db.tuples<[string, string, JobStatus]>(
      sql,
      this.#lastCounted,
    )) {
      this.count({ queue, task, status }, 1);
    }
  }

  /** Adds a job to the count for its queue, task and status, or takes it out. Take it out before changing its row. */
  count(job: CountGroup, change: 1 | -1): void {
    this.countRecentJobs();
    this.#getCounts(job)[job.status] += change;
  }

  /** Moves a job from the count for its status to the count for a new one. Call it before changing its row. */
  recount(job: CountGroup, status: JobStatus): void {
    this.countRecentJobs();
    const counts = this.#getCounts(job);
    counts[job.status]--;
    counts[status]++;
  }

  /** Counts a job that has just ended in this hour's history. */
  countInHistory(status: "finished" | "failed"): void {
    this.#ended[status]++;
  }

  /** Writes the changes to the counts and the history that have built up. */
  writeCounts(): void {
    if (!this.#isCounting) return;
    if (this.#lastCounted !== this.lastId)
      this.db.run("UPDATE jobwarden_meta SET last_counted = ?", this.lastId);
    this.#lastCounted = this.lastId;
    for (const [queue, tasks] of this.#counts) {
      for (const [task, counts] of tasks) {
        for (const status of Object.keys(counts) as JobStatus[]) {
          if (counts[status] !== 0) this.#addToCount(status, queue, task, counts[status]);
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

  #getCounts({ queue, task }: CountGroup): StatusCounts {
    const known = this.#counts.get(queue)?.get(task);
    if (known) return known;
    const counts = {
      blocked: 0,
      delayed: 0,
      parked: 0,
      ready: 0,
      running: 0,
      finished: 0,
      failed: 0,
      cancelled: 0,
    };
    this.#counts.set(queue, (this.#counts.get(queue) ?? new Map()).set(task, counts));
    return counts;
  }
}

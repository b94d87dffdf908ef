import type { Encoded, Undo } from "../base/index.js";
import type { JobState } from "../job/index.js";
import type {
  Claim,
  Inserted,
  Insertion,
  JobFilter,
  JobOutcome,
  JobRecord,
  JobStatus,
  JobUpdate,
  Refusal,
  RetryChange,
  ScheduleRecord,
  StoreEnding,
} from "./job-data.js";
import type {
  ClaimRequest,
  Command,
  Exchanged,
  Heartbeat,
  Report,
  WorkerRecord,
} from "./worker-data.js";

/** About how many jobs or edges one step of `advance` deals with. */
export const STEP = 1000;

/** The version of the `Store` interface that this file describes. See `Store.version`. */
export const STORE_VERSION = 2;

/** How many bytes of inputs, results, notes, steps and errors the queue asks for in one answer. */
export const MAX_ANSWER_BYTES = 8 * 1024 * 1024;

/** How long a store keeps an enqueue's token, in milliseconds. */
export const TOKEN_TTL = 3_600_000;

/** An hour in milliseconds, the unit of `history`. */
export const HOUR = 3_600_000;

/**
 * A notification that there may be ready jobs, ended jobs or commands to fetch. It may be lost,
 * late or repeated.
 */
export type Hint = (typeof HINTS)[number];

/** Every kind of `Hint`. */
export const HINTS = ["ready", "ended", "inbox"] as const;

/** One holder of a named lock. */
export interface LockRecord {
  name: string;
  owner: string;
  expires: number;
}

/** Counts and times that summarise a store. */
export interface StoreStats {
  now: number;
  /** When the server started or, without one, when the store was created. */
  since: number;
  /** Jobs added since it was created or reset. */
  enqueued: number;
  /** The count for every queue, task and status that has jobs. */
  counts: Array<{ queue: string; task: string; status: JobStatus; count: number }>;
  /** By queue, the earliest `runAt` of its ready jobs. It may leave out a task's priorities past the 100 highest. */
  readySince: Array<[queue: string, time: number]>;
  paused: string[];
}

/** How many jobs finished, and how many failed for good, in the hour that starts at `hour`. */
export interface HourRecord {
  hour: number;
  finished: number;
  failed: number;
}

/**
 * Where a queue keeps its jobs. Each operation is atomic, resolves once committed, and reads the time
 * from the store's own clock. Ids rise and are never used twice, not even after `reset`.
 *
 * A claim gives its worker a lease on the job, which counts toward `concurrency` and keeps the job's
 * key. The lease goes on if the job is cancelled, and even if it is then retried or removed. It ends only
 * when the worker reports, sends a heartbeat without the claim, unregisters or is lost.
 *
 * A failure rejects with a `JobwardenError`: `UNAVAILABLE` if trying again may help, else `STORE`.
 */
export interface Store extends AsyncDisposable {
  /** True if it runs in this process, so that a reply cannot be lost and `enqueue` needs no token. */
  readonly isLocal: boolean;
  /**
   * 2 if the store supports every optional field of the data that it is given, and passes all of
   * `storeConformance`. If it is left out, the queue relies on no optional field or operation, and refuses
   * the features that need one.
   */
  readonly version?: number;

  /**
   * Applies each insertion, in order. A repeat with the same token adds nothing and gives the same
   * answer. A job with a failed or cancelled parent fails at once unless it is lax.
   */
  enqueue(insertions: Insertion[], token?: string): Promise<Inserted[]>;
  /** Applies one insertion in the user's own transaction. If that is synchronous, it does so before it returns. */
  enqueueIn?(transaction: unknown, insertion: Insertion): Inserted | Promise<Inserted>;
  /** Records the reports, takes a step of `advance` if one is due, and then claims. */
  exchange(reports: Report[], request: ClaimRequest | null): Promise<Exchanged>;
  /**
   * Does a bounded amount of the work that follows from time and from other operations, and
   * resolves to whether there is more. In this order, it:
   *
   * 1. fails overdue jobs;
   * 2. ends delays, in order of `runAt` and id;
   * 3. cancels the unfinished jobs whose maker was cancelled, with the maker's reason;
   * 4. updates the children of each parent that has ended, been retried or been removed unfinished.
   *
   * A child that has never started fails if a parent has failed, been cancelled or been removed
   * unfinished, unless the child is lax. A child that failed for that reason waits again once it
   * has no such parent, unless an unfinished job has its unique name.
   */
  advance(): Promise<boolean>;
  /**
   * Returns the oldest records of jobs that the store has ended by itself, about `STEP` at most,
   * and deletes those records, so that only one caller gets each. `prune` deletes those that nobody
   * has taken for a day.
   */
  takeEndings?(): Promise<StoreEnding[]>;
  /** Whether each was applied: false for a missing job or a stale claim. */
  update(updates: JobUpdate[]): Promise<boolean[]>;
  /** Cancels those that have not ended, and returns their ids. */
  cancel(ids: number[], reason: Encoded): Promise<number[]>;
  /**
   * Makes each job wait as if it had never started, from now unless `runAt` is given, and counts a
   * retry and a requeue. It clears the job's result, progress, spent attempts, losses and
   * postponements. It clears the expiry unless the job was waiting and had never started, and the steps if the job had
   * finished.
   *
   * It refuses, in this order: `missing`, `running`, `unknown-parent`, `cycle`, `not-unique` (the
   * job has ended, and an unfinished job has its unique name) and `parent-failed` (the job would
   * fail again at once).
   */
  retry(changes: RetryChange[]): Promise<Array<Refusal | null>>;
  /** Removes each job, or refuses: `missing`, `running`. */
  remove(ids: number[]): Promise<Array<Refusal | null>>;
  /**
   * Examines a bounded number of jobs that ended in `state` at least `age` ago, and removes those that
   * have no lease, and no child or reader that is stored and not finished. Call it again with `cursor`
   * until that is null. It also drops lapsed locks, tokens, rate counts and unique periods, and history
   * older than a day.
   */
  prune(
    state: "finished" | "failed" | "cancelled",
    age: number,
    cursor: string | null,
  ): Promise<{ removed: number; cursor: string | null }>;

  /**
   * The outcomes of those of the jobs that exist, in any order. With `maxBytes` it includes at
   * least one result, and others as far as they fit. The rest are marked `isCut`.
   */
  outcomes(ids: number[], maxBytes?: number): Promise<JobOutcome[]>;
  /**
   * Those of the jobs that exist, in the order asked for. With `maxBytes` it may stop early, after at least
   * one id, and `unread` says how many ids at the end it has not read.
   */
  read(
    ids: number[],
    maxBytes?: number,
  ): Promise<{ now: number; jobs: JobRecord[]; unread?: number }>;
  /** The stored jobs that hold a key, by rising id: at most `STEP`. */
  keyHolders?(key: string): Promise<number[]>;
  /** The ids of up to `limit` matching jobs below `before`, highest first. */
  list(filter: JobFilter, before: number | null, limit: number): Promise<number[]>;
  /** How many jobs match, by state. */
  count(filter: JobFilter): Promise<Record<JobState, number>>;
  stats(): Promise<StoreStats>;
  /** At least the last 24 hours in which anything ended. Removing jobs does not change it. */
  history(): Promise<{ now: number; hours: HourRecord[] }>;

  /**
   * Registers a worker, or renews its registration. A lease of that worker which is from a round up
   * to `round` and is not in `holding` never reached the worker. It ends as if released
   * `unstarted`, and counts no loss.
   */
  heartbeat(beat: Heartbeat): Promise<void>;
  /**
   * Deletes the worker's commands whose ids are in `done`. Returns the rest, oldest first, and the
   * claims of the jobs that are running under the worker.
   */
  inbox(worker: string, done: string[]): Promise<{ commands: Command[]; running: Claim[] }>;
  /** Sends a command to these registered workers, or to all. Returns how many it was sent to. */
  broadcast(command: Command, workers: string[] | null): Promise<number>;
  /** Removes a worker. Its leases end as if released `interrupted`, without a loss. */
  unregister(worker: string): Promise<void>;
  /**
   * Removes each worker whose last heartbeat is older than its `missingAfter`. `steadyFor` is how
   * long the caller has been able to reach the store. A worker whose `missingAfter` is longer than
   * that is kept, since an outage may have stopped its heartbeats. Each job that was running under
   * a removed worker counts a loss. It waits again as if `interrupted`, or fails if it has more
   * losses than `maxLosses`.
   */
  rescue(steadyFor: number): Promise<{ workers: number; jobs: number }>;
  /** Every registered worker, highest `serial` first. */
  workers(): Promise<WorkerRecord[]>;

  /**
   * Takes a lock for `duration` if fewer than `limit` others hold it, or renews it if `owner` does.
   * A duration of 0 only checks whether it could be taken. With a limit of 0, it can only renew.
   */
  lock(name: string, owner: string, duration: number, limit: number): Promise<boolean>;
  /** Releases the hold of `owner`, or of everyone. Returns how many had not lapsed. */
  unlock(name: string, owner: string | null): Promise<number>;
  /** The holds that have not lapsed, in any order. */
  locks(names: string[] | null): Promise<LockRecord[]>;

  /** In any order: all schedules, those with these names, or those due within so many milliseconds. */
  schedules(
    which: { names: string[] } | { dueWithin: number } | null,
  ): Promise<{ now: number; schedules: ScheduleRecord[] }>;
  /** Removes a schedule, and returns whether it existed. */
  removeSchedule(name: string): Promise<boolean>;
  /** Stops claims from a queue, or allows them again. */
  setPaused(queue: string, paused: boolean): Promise<void>;
  /** Deletes everything, or only the locks. */
  reset(what: "all" | "locks"): Promise<void>;

  /**
   * Calls `listener` with hints from other processes. The queue polls a store that lacks this
   * method.
   */
  listen?(listener: (hint: Hint) => void): Undo;
  /** Closes whatever the store opened, promptly and even if the server is gone. Safe to call again. */
  close(): Promise<void>;
}

/** Options that every store takes. */
export interface StoreOptions {
  /** Replaces the store's clock, in tests. Default: the server's or the machine's. */
  now?: (() => number) | undefined;
}

/** A count of zero for every state. */
export function zeroCounts(): Record<JobState, number> {
  return { waiting: 0, running: 0, finished: 0, failed: 0, cancelled: 0 };
}

// The data about jobs that passes between a queue and its store.
import type { Encoded } from "../base/index.js";
import type { JobState } from "../job/index.js";

/**
 * A job's state, with the reason why it waits. A waiting job has the first of these that applies:
 * `blocked` (it has never started and a parent has not ended), `delayed` (`runAt` is in the future),
 * `parked` (its key has not admitted it), `ready`. Only `ready` jobs can be claimed.
 */
export type JobStatus = "blocked" | "delayed" | "parked" | "ready" | Exclude<JobState, "waiting">;

/** The state that users see for a status. */
export function toState(status: JobStatus): JobState {
  const waits = status === "ready" || status === "delayed" || status === "blocked";
  return waits || status === "parked" ? "waiting" : status;
}

/** A time on the store's clock: whole milliseconds from now, or since the epoch. */
export type Moment = { after: number } | { at: number };

/**
 * At most `limit` claims in any span of `per` milliseconds. A claim at time `t` counts until `t +
 * per`. If `per` has changed since the claim, the shorter of the old and the new one applies.
 */
export interface RateLimit {
  limit: number;
  per: number;
}

/**
 * A job's key, with the limits that apply to this job. Keys are shared by all tasks and queues.
 *
 * 1. A job that is neither blocked nor delayed is parked. It gets the key's next turn, which is its
 *    position in the key's order, unless it already has one.
 * 2. For each queue and task, a key has at most one job that is admitted and not yet claimed. Among
 *    the parked jobs of the other queues and tasks, it admits the one with the lowest turn, if the
 *    key has fewer holders than that job's `concurrency`. A job that already holds the key is
 *    admitted even if an earlier one cannot be, since the earlier one may be waiting for it to end.
 *    The key repeats this for as long as it can. So a job that no worker can claim takes up one
 *    hold, and blocks only the jobs of its own queue and task.
 * 3. An admitted job holds the key, and becomes ready. If its `rate` is used up, it is delayed
 *    instead until the oldest counted claim lapses, and then parks again. A claim that uses up the
 *    rate of another ready job of the key delays that job in the same way, and so does a `Report`
 *    that puts the key on hold.
 * 4. A job keeps its turn and hold through retries, releases and rescues. It gives both up when it
 *    has ended and has no lease, or when it is blocked, debounced, retried by hand or removed. If
 *    it still has a lease when it is retried or removed, that lease keeps the hold.
 */
export interface JobKey {
  name: string;
  concurrency: number;
  rate: RateLimit | null;
}

/** Notes or steps: each is a name and a JSON text. */
export type Pairs = Array<[name: string, json: string]>;

/**
 * The fields that a job is given when it is enqueued. No text given to a store has a NUL or a lone
 * surrogate.
 */
export interface JobFields {
  task: string;
  queue: string;
  input: Encoded;
  priority: number;
  /** JSON that the store does not interpret: the options that workers read, such as `attempts`. */
  policy: string | null;
  /** JSON that the store does not interpret, such as trace context. */
  meta: string | null;
  /** Whether the job runs even if a parent has failed. */
  lax: boolean;
  key: JobKey | null;
  /** A name for finding duplicates. It is compared only with those of unfinished jobs. */
  unique: string | null;
  batch: string | null;
  /** The job that enqueued this one. Cancelling the maker cancels this job too. */
  maker: number | null;
}

/** A job to insert. */
export interface NewJob extends JobFields {
  /** When the job falls due. Null, or a time in the past, means now. */
  runAt: Moment | null;
  expires: Moment | null;
  /**
   * What happens if an unfinished job has the same `unique`. If several do, the newest is used. If
   * that one is overdue, this job is added in every mode.
   *
   * - `keep`: nothing is added, and the existing job's id is returned.
   * - `rerun`: if the existing job has never started, it takes this job's input and its id is
   *   returned. Otherwise this job is added.
   * - `debounce`: as `rerun`, and the existing job also takes this job's `runAt`.
   *
   * An existing job whose id is returned now serves both callers, so it changes in these ways:
   *
   * - It loses its `maker`, unless this job has the same one.
   * - If it has never started, it takes the later of the two expiries, or none if either job has
   *   none. An insertion with a `schedule` leaves the expiry alone: that run of the schedule is
   *   just skipped.
   * - If it has never started and has parents, it becomes lax, unless this job has `parents` and is
   *   not lax.
   */
  uniqueMode: "keep" | "debounce" | "rerun";
  /**
   * Makes the job take part in its unique name's period, which remembers one job's id for a time.
   *
   * - While the name has a period, this job is not added. Unless there is an unfinished job to return,
   *   the remembered id is returned, even if that job has been removed.
   * - Otherwise, if this is more than 0, a period of so many milliseconds begins for the id that is returned.
   *
   * It is given only in the mode `keep`, and to no job that is among another's `siblings`.
   */
  uniqueFor?: number;
  notes: Pairs;
  /** The ids of parents that are already stored, without repeats. */
  parents: number[];
  /** More parents: the positions of earlier jobs in the same insertion. */
  siblings: number[];
}

/**
 * Identifies one claim of a job. A write that carries it is fenced: the store accepts the write
 * only while the job is running under that claim.
 */
export interface Claim {
  id: number;
  /** The job's claim count, which is never reset. */
  claim: number;
}

/** A stored schedule. Its `version` changes with every write. */
export interface ScheduleRecord {
  name: string;
  version: string;
  /** JSON that only the queue reads. */
  definition: string;
  /** Null while it is paused. */
  nextRun: number | null;
  lastRun: number | null;
}

/** Jobs that are added together or not at all. There may be none. */
export interface Insertion {
  jobs: NewJob[];
  /**
   * Makes the insertion a step of a running job. It is refused as `fenced` if the claim is stale.
   * If the step exists, its ids are returned and nothing is added. Otherwise the ids are stored as
   * the step, as a JSON array. For as long as the running job has the step, it is a reader of those
   * jobs, new or existing, which keeps `prune` from removing them until it has finished.
   */
  step?: Claim & { name: string };
  /**
   * Also writes a schedule. Refused as `changed` unless the stored version is `replaces`, where
   * null means that there is no such schedule.
   */
  schedule?: { record: ScheduleRecord; replaces: string | null };
}

/**
 * Why a store declined a change, with the id of the job that caused that, if one did. `busy` is for
 * an insertion that would have to wait for a user's open transaction: nothing was written, and the
 * queue sends it again.
 */
export interface Refusal {
  refused:
    | "fenced"
    | "busy"
    | "changed"
    | "missing"
    | "running"
    | "unknown-parent"
    | "cycle"
    | "not-unique"
    | "parent-failed";
  id?: number;
}

/** The id of each job of an insertion, and the positions of those that were not added as new. */
export type Inserted = { ids: number[]; existing: number[] } | Refusal;

/** A change to a job's notes, progress or steps. */
export interface JobUpdate {
  id: number;
  /** If given, the change is applied only while the job is running under this claim. */
  claim?: number;
  /** A null text removes the note. */
  notes?: Array<[name: string, json: string | null]>;
  progress?: number;
  /**
   * A step that exists keeps its first text. If the job has been cancelled and still has this
   * claim's lease, the step is stored all the same, because its work has been done. The update then
   * counts as not applied.
   */
  step?: [name: string, json: string];
  /**
   * If `step` is new, and the job is delayed and has a step of this name, the job becomes due now. A job
   * that has not started since it was enqueued or retried keeps its delay.
   */
  wakeIfStep?: string;
}

/**
 * What a retry by hand changes. A field that is left out keeps its value, except as `Store.retry`
 * says.
 */
export interface RetryChange {
  id: number;
  /** A time in the past means now. */
  runAt?: Moment;
  expires?: Moment;
  policy?: string;
  priority?: number;
  queue?: string;
  lax?: boolean;
  parents?: number[];
}

/** Why the store itself failed a job. */
export type StoreFailure = "EXPIRED" | "PARENT_FAILED" | "WORKER_LOST";

/** A job's status and result: what a caller that awaits the job needs. */
export interface JobOutcome {
  id: number;
  status: JobStatus;
  /** The value, error or cancellation reason. Null until the job ends, and if it has a `failure`. */
  result: Encoded;
  failure: StoreFailure | null;
  /**
   * Whether the job waits, has never started and is past `expires`, so that `advance` would fail
   * it.
   */
  overdue: boolean;
  /** Set if `result` was left out to keep the answer within `maxBytes`. */
  isCut?: true;
}

/**
 * A job that the store ended by itself: it expired, a parent failed, it lost too many workers or
 * its maker was cancelled.
 */
export interface StoreEnding extends Pick<JobFields, "task" | "queue"> {
  id: number;
  /** Null if it was cancelled. */
  failure: StoreFailure | null;
  /** The reason for its cancellation. */
  reason: Encoded;
}

/** One failed attempt. */
export interface AttemptRecord {
  attempt: number;
  at: number;
  worker: string;
  error: string;
}

/** How many of a job's latest failed attempts are kept. */
export const KEPT_ERRORS = 50;

/** Everything about a job. Lists are in rising order of id, name (as UTF-8 bytes) or time. */
export interface JobRecord extends JobFields, Omit<JobOutcome, "overdue" | "isCut"> {
  /** Failed attempts since it was added or last retried by hand. */
  spent: number;
  /** All its retries, both automatic and by hand. This is never reset. */
  retries: number;
  claims: number;
  /** How often its worker was lost. */
  losses: number;
  /** How often a report has postponed it since it was added or last retried by hand. Left out if 0. */
  postponements?: number;
  progress: number;
  notes: Pairs;
  steps: Pairs;
  errors: AttemptRecord[];
  /** Includes parents that have been removed. */
  parents: number[];
  children: number[];
  /** The last worker to claim it. */
  worker: string | null;
  created: number;
  runAt: number;
  /** The time of its last claim. While this is null, the job "has never started". */
  started: number | null;
  retried: number | null;
  finished: number | null;
  expires: number | null;
}

/** Jobs that match every field given. A list matches any of its items, so an empty one matches none. */
export interface JobFilter {
  ids?: number[];
  states?: JobState[];
  queues?: string[];
  tasks?: string[];
  /** Has a note with one of these names. */
  notes?: string[];
  batch?: string;
  /** Has a key with one of these names. */
  keys?: string[];
  /** Has a unique name for which `toUniqueKey` gives one of these. */
  uniqueKeys?: string[];
}

/** The part of a unique name after its first tab, or all of it if it has none. The queue puts the task before that. */
export function toUniqueKey(uniqueName: string): string {
  return uniqueName.slice(uniqueName.indexOf("\t") + 1);
}

// The state machine of a stored job. The memory and SQLite stores execute this table. The PostgreSQL
// routines and the Redis scripts implement the same rows, and cite them by name.
import { JobwardenError } from "../../base/index.js";
import type { JobKey, JobStatus, StoreFailure } from "../job-data.js";

/** A number in a job's record that a transition changes. */
export type Counter =
  "claims" | "spent" | "retries" | "requeues" | "losses" | "postponements" | "progress";

/** One way in which a job's status can change. */
export interface Transition<Target = JobStatus | "placement"> {
  /** The statuses that the job may have before. `absent` means that it is not stored. */
  readonly from: ReadonlyArray<JobStatus | "absent">;
  /** The status that it has afterwards. `placement` means that `choosePlacement` decides. */
  readonly to: Target;
  /** The counters that go up by one. */
  readonly increments?: readonly Counter[];
  /** The counters that go back to zero. */
  readonly resets?: readonly Counter[];
  /** The reason that is recorded when the store itself fails the job. */
  readonly failure?: StoreFailure;
}

const WAITING = ["blocked", "delayed", "parked", "ready"] as const;
const ENDED = ["finished", "failed", "cancelled"] as const;

/** The status of a job that has ended. */
export type EndStatus = (typeof ENDED)[number];

/** Every change of a stored job's status. */
export const TRANSITIONS = {
  // Calls by the application.

  /** A new job is inserted. */
  enqueue: { from: ["absent"], to: "placement" },
  /** A duplicate is enqueued in `debounce` mode, and this job, which has never started, takes its `runAt`. */
  debounce: { from: WAITING, to: "placement" },
  /** `Store.cancel`. A running job keeps its lease until its worker reports or is lost. */
  cancel: { from: [...WAITING, "running"], to: "cancelled" },
  /** A retry by hand: `Store.retry`, or a claim with `only.reopen`. */
  retry: {
    from: [...WAITING, ...ENDED],
    to: "placement",
    increments: ["retries", "requeues"],
    resets: ["spent", "losses", "postponements", "progress"],
  },
  /** `Store.remove` or `Store.prune` deletes the job. */
  remove: { from: [...WAITING, ...ENDED], to: "absent" },

  // Claims and reports by a worker.

  /** A worker takes the job, and gets a lease on it. */
  claim: { from: ["ready"], to: "running", increments: ["claims"] },
  /** A delayed job is made due now: by a claim with `only.early`, or by an update with `wakeIfStep`. */
  runEarly: { from: ["delayed"], to: "placement" },
  /** The report `finished`: the handler returned. */
  finish: { from: ["running"], to: "finished" },
  /** The report `failed`: the handler threw, and the job will not be tried again. */
  fail: { from: ["running"], to: "failed", increments: ["spent"] },
  /** The report `retry`: the handler threw, and the job will be tried again after a delay. */
  retryAttempt: {
    from: ["running"],
    to: "placement",
    increments: ["spent", "retries", "requeues"],
  },
  /** The report `release` without a cause: the job asked to run again after a delay. */
  snooze: { from: ["running"], to: "placement", increments: ["requeues"] },
  /** The report `release` with `isPostponed`: the handler threw a `RetryAfterError`. */
  postpone: { from: ["running"], to: "placement", increments: ["requeues", "postponements"] },
  /** The handler was stopped early: a `release` with the cause `interrupted`, or `Store.unregister`. */
  interrupt: { from: ["running"], to: "placement" },
  /**
   * The handler was never called, so the claim is undone: a `release` with the cause `unstarted`, or a
   * heartbeat which shows that the claim never reached its worker.
   */
  unclaim: { from: ["running"], to: "placement" },

  // `Store.rescue`, when a worker has stopped sending heartbeats.

  /** The job's worker is lost, and the job will run again. */
  rescue: { from: ["running"], to: "placement", increments: ["losses"] },
  /** The job's worker is lost, and that makes more losses than `maxLosses`. */
  failWorkerLost: {
    from: ["running"],
    to: "failed",
    increments: ["losses"],
    failure: "WORKER_LOST",
  },

  // `Store.advance`, as time passes and as related jobs change.

  /** The job has never started, and its `expires` has passed. */
  expire: { from: WAITING, to: "failed", failure: "EXPIRED" },
  /** The job's `runAt` has come. */
  endDelay: { from: ["delayed"], to: "placement" },
  /** The job that enqueued this one has been cancelled. */
  cancelWithMaker: { from: [...WAITING, "running"], to: "cancelled" },
  /** The job has never started, and a parent of it has ended, been retried or been removed unfinished. */
  parentChanged: { from: WAITING, to: "placement" },
  /** The job failed with `PARENT_FAILED`, and each parent that had failed has been retried since. */
  retryWithParent: { from: ["failed"], to: "placement" },

  // Decisions of the job's key. `JobKey` has the rules.

  /** It is the job's turn, and the key's concurrency and rate have room. */
  admit: { from: ["parked"], to: "ready" },
  /** The key's rate is used up or the key is on hold, either when it admits this job or from then on. */
  delayForKeyRate: { from: ["parked", "ready"], to: "delayed" },
  /** An earlier job of the same key, queue and task has had its claim undone, and goes first again. */
  revokeAdmission: { from: ["ready", "delayed"], to: "parked" },
} as const satisfies Record<string, Transition<JobStatus | "placement" | "absent">>;

/** What `choosePlacement` needs to know of a job. */
export interface PlacementFacts {
  /** The time of its last claim. Parents matter only while this is null. */
  started: number | null;
  /** How many of its parents have not ended. */
  openParents: number;
  /** How many of its parents have failed, been cancelled or been removed unfinished. */
  badParents: number;
  /** SQLite gives 0 or 1. */
  lax: boolean | number;
  runAt: number;
  /** The key or its name. */
  key: JobKey | string | null;
}

/**
 * The status of a job that is to wait: the first that applies. `failed` is recorded with the failure
 * `PARENT_FAILED`. A job that parks may be admitted by its key in the same operation.
 */
export function choosePlacement(job: PlacementFacts, now: number): JobStatus {
  if (job.started === null) {
    if (job.badParents > 0 && !job.lax) return "failed";
    if (job.openParents > 0) return "blocked";
  }
  if (job.runAt > now) return "delayed";
  return job.key === null ? "ready" : "parked";
}

/** Whether a job with this status may make the transition. */
export function canApply(transition: Transition<unknown>, status: JobStatus | "absent"): boolean {
  return transition.from.includes(status);
}

/**
 * The status that a transition gives a job. The stores get every status that they write from here.
 * Throws if the table forbids the transition, which would be a bug in the store.
 */
export function nextStatus<Target extends JobStatus>(
  transition: Transition<Target>,
  from: JobStatus,
): Target;
export function nextStatus(
  transition: Transition,
  from: JobStatus | "absent",
  job: PlacementFacts,
  now: number,
): JobStatus;
export function nextStatus(
  transition: Transition,
  from: JobStatus | "absent",
  job?: PlacementFacts,
  now = 0,
): JobStatus {
  if (!canApply(transition, from)) {
    const [name] = Object.entries(TRANSITIONS).find(([, row]) => row === transition) ?? [];
    throw new JobwardenError("STORE", `The transition "${name}" is not allowed from "${from}"`);
  }
  const { to } = transition;
  return to === "placement" ? choosePlacement(job as PlacementFacts, now) : to;
}

/** The `failure` to record when a transition has ended a job. Null unless the store itself failed it. */
export function chooseFailure(transition: Transition): StoreFailure | null {
  return transition.to === "placement" ? "PARENT_FAILED" : (transition.failure ?? null);
}

/** Whether this is the status of a job that has ended. */
export function isEndStatus(status: JobStatus): status is EndStatus {
  return (ENDED as readonly JobStatus[]).includes(status);
}

// Applies `attempts`, `backoff`, postponements and restart limits, to decide whether and when something that failed runs
// again. It serves a supervisor's children, `createJob`, a pool's jobs and stored jobs. For a stored job,
// see also `JobExecutor.forbidRetry` and, if its worker is lost, `chooseRescueTransition`.
import {
  type Backoff,
  backoffDelay,
  type Duration,
  errorMessage,
  formatDuration,
  hasCode,
  JobwardenError,
  List,
  limit,
  now,
  period,
  plural,
  type Report,
  RetryAfterError,
} from "../../base/index.js";
import { isNormalExit } from "../process.js";

/** Which exits call for a restart: all, only crashes, or none. Every job is transient. */
export type RestartType = "permanent" | "transient" | "temporary";

/** Whether an exit with this reason calls for a restart. `decideRestart` may still refuse it. */
export function needsRestart(type: RestartType, reason: unknown): boolean {
  return type === "transient" ? !isNormalExit(reason) : type === "permanent";
}

/** The limits on restarts, and the wait before each. */
export interface RestartPolicy {
  /** For a job with a handler: how many attempts it may make in all. */
  readonly attempts?: number;
  /** For a job with a handler: how often a `RetryAfterError` may spend no attempt. */
  readonly maxPostponements?: number;
  /** For something long-lived: how many restarts it may have in a window of time. */
  readonly intensity?: RestartIntensity;
  /** Default: no wait. */
  readonly backoff?: Backoff | undefined;
}

/** An exit or a failed attempt that calls for a restart. */
export interface Crash {
  /** What crashed, as a message names it: `Job 7`. */
  readonly label: string;
  readonly reason: unknown;
  /** Which attempt failed, from 1. */
  readonly attempt: number;
  /** How often the job has been postponed before. */
  readonly postponements?: number;
  /** Gets the error of a backoff function that throws. */
  readonly onBackoffError: Report;
}

/** Restart after `delay` milliseconds, or give up with `error`. A job that is postponed spends no attempt. */
export type RestartDecision = { delay: number; isPostponed?: true } | { error: unknown };

/** The default of `maxPostponements`. */
export const MAX_POSTPONEMENTS = 100;

/**
 * Past `maxPostponements`, a `RetryAfterError` spends an attempt like any other error. It never becomes the
 * job's own error, or a job that awaits this one would be postponed by it.
 */
function decidePostponement(
  { attempts = 1, maxPostponements = MAX_POSTPONEMENTS }: RestartPolicy,
  { label, attempt, postponements = 0 }: Crash,
  cause: RetryAfterError,
): RestartDecision {
  const { delay } = cause;
  if (postponements < maxPostponements) return { delay, isPostponed: true };
  if (attempt < attempts) return { delay };
  const message = `${label} has no attempts left, and maxPostponements allows only ${plural(maxPostponements, "postponement")}`;
  return { error: new JobwardenError("RESTART_LIMIT", message, { cause }) };
}

/** Applies a policy to a crash. */
export function decideRestart(policy: RestartPolicy, crash: Crash): RestartDecision {
  const { attempts, intensity, backoff = 0 } = policy;
  const { reason, attempt } = crash;
  const isJob = attempts !== undefined;
  if (isJob && reason instanceof RetryAfterError) return decidePostponement(policy, crash, reason);
  if (isJob && (attempt >= attempts || hasCode(reason, "FATAL"))) return { error: reason };
  const limitError = intensity?.record(crash);
  if (limitError) return { error: limitError };
  try {
    return { delay: backoffDelay(backoff, attempt, reason) };
  } catch (error) {
    crash.onBackoffError(error);
    // A job can end with its own error. A service must not stay down because of a bad backoff.
    return isJob ? { error: reason } : { delay: 0 };
  }
}

/** How often something may be restarted before it is given up on. */
export interface RestartOptions {
  /** Restarts allowed in any `within`; one more crash ends it. Default: 3. */
  maxRestarts?: number | undefined;
  /** The window for `maxRestarts`. Default: 5 seconds. */
  within?: Duration | undefined;
}

/** The checks for `RestartOptions`. */
export const restartChecks = { maxRestarts: limit(0), within: period };

/** Counts restarts in a sliding window, as OTP's restart intensity does. */
export class RestartIntensity {
  readonly within: number;
  readonly #maxRestarts: number;
  readonly #times = new List<number>();

  constructor({ maxRestarts = 3, within = 5000 }: { maxRestarts?: number; within?: number }) {
    this.#maxRestarts = maxRestarts;
    this.within = within;
  }

  /** Counts one restart. Returns a `RESTART_LIMIT` error if that is one too many. */
  record({ label, reason }: Crash): JobwardenError | undefined {
    if (this.#maxRestarts === Number.POSITIVE_INFINITY) return undefined;
    const time = now();
    const times = this.#times;
    while (time - (times.first ?? time) >= this.within) times.shift();
    times.push(time);
    if (times.size <= this.#maxRestarts) return undefined;
    const allowed = `${this.#maxRestarts} restarts in ${formatDuration(this.within)}`;
    const message = `${label} exited past the limit of ${allowed}: ${errorMessage(reason)}`;
    return new JobwardenError("RESTART_LIMIT", message, { cause: reason });
  }
}

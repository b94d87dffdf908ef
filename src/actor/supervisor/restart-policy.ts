import {
  type Duration,
  errorMessage,
  formatDuration,
  JobwardenError,
  List,
  limit,
  now,
  period,
} from "../../base/index.js";

/** How often something may be restarted before it is given up on. */
export interface RestartOptions {
  /** Restarts allowed in any `within`; one more crash ends it. Default: 3. */
  maxRestarts?: number | undefined;
  /** The window for `maxRestarts`. Default: 5 seconds. */
  within?: Duration | undefined;
}

/** The checks for `RestartOptions`. */
export const restartChecks = { maxRestarts: limit(0), within: period };

/** Counts restarts in a sliding window. */
export class RestartIntensity {
  readonly within: number;
  readonly #max: number;
  readonly #spentAt = new List<number>();

  constructor({ maxRestarts = 3, within = 5000 }: { maxRestarts?: number; within?: number }) {
    this.#max = maxRestarts;
    this.within = within;
  }

  /** Spends one restart on a crash of `who`. If none is left, returns the error to end with. */
  spend(who: string, reason: unknown): JobwardenError | undefined {
    if (this.#max === Number.POSITIVE_INFINITY) return undefined;
    const time = now();
    const spentAt = this.#spentAt;
    while (time - (spentAt.first ?? time) >= this.within) spentAt.shift();
    spentAt.push(time);
    if (spentAt.size <= this.#max) return undefined;
    const allowed = `${this.#max} restarts in ${formatDuration(this.within)}`;
    const message = `${who} exited past the limit of ${allowed}: ${errorMessage(reason)}`;
    return new JobwardenError("RESTART_LIMIT", message, { cause: reason });
  }
}

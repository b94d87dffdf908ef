import { invalid, JobwardenError, nameErrorClass } from "./errors.js";
import { anything, oneOf, readOptions, timestamp } from "./options/checks.js";
import { type Duration, duration, formatDuration } from "./options/duration.js";
import { isDate } from "./type-guards.js";

/** Options of `RetryAfterError`. */
export interface RetryAfterOptions {
  /**
   * Other jobs that must not start until then either. `"key"`: those with this job's key. `"all"`: those of
   * its pool, stage or task. Default: none.
   */
  hold?: "key" | "all" | undefined;
  /** The error that led to this one. */
  cause?: unknown;
}

const retryAfterChecks = { hold: oneOf(["key", "all"]), cause: anything };

/** How to write the text of a Retry-After header, if that is what `time` looks like. */
function suggestForHeader(time: unknown): string | undefined {
  if (typeof time !== "string") return undefined;
  if (/^\s*\d+\s*$/.test(time)) return `"${time.trim()}s"`;
  return time.trimEnd().endsWith(" GMT") ? "new Date(header)" : undefined;
}

function toDelay(time: unknown): number {
  const name = "RetryAfterError: time";
  const suggestion = suggestForHeader(time);
  if (suggestion)
    throw invalid(
      name,
      `a duration or a Date, such as ${suggestion} for a Retry-After header`,
      time,
    );
  const ms = isDate(time) ? Math.max(0, timestamp(time, name) - Date.now()) : duration(time, name);
  if (Number.isFinite(ms)) return ms;
  throw invalid(name, "a finite duration or a Date", time);
}

/**
 * Throw this from a handler to postpone its job: it runs again after a duration or at a date, and spends no
 * attempt. The job option `maxPostponements` limits how often.
 */
export class RetryAfterError extends JobwardenError {
  /** The wait, in milliseconds. */
  readonly delay: number;
  /** Which other jobs wait too. */
  readonly hold: RetryAfterOptions["hold"];

  constructor(time: Duration | Date, options?: RetryAfterOptions) {
    const delay = toDelay(time);
    const { hold, ...cause } = readOptions("RetryAfterError", options, retryAfterChecks);
    super("RETRY_AFTER", `Try again in ${formatDuration(delay)}`, cause);
    this.delay = delay;
    this.hold = hold;
  }
}
nameErrorClass(RetryAfterError, "RetryAfterError");

// Records what a user could observe while the application runs: waits, failures, and whether each
// failure was delivered to code that can handle it.
import { JobwardenError } from "jobwarden";

/**
 * An error with one of these codes only wraps its cause. An error with any other code is a failure
 * in its own right.
 */
const WRAPPING_CODES = ["STAGE_FAILED", "EXITED"];

/** Returns the error, followed by the errors that it wraps. */
export function unwrap(error) {
  return WRAPPING_CODES.includes(error?.code) ? [error, ...unwrap(error.cause)] : [error];
}

export const isOrderly = (reason) => reason === "normal" || reason === "shutdown";

export class Recorder {
  /** A message for each invariant that was violated. */
  violations = [];
  /** The situations that this history reached. See situations.ts. */
  situations = new Set();
  pendingWaits = new Set();
  failures = new Map();
  reports = [];
  /** Increases with every recorded event, which gives the events an order. */
  sequence = 0;
  /**
   * Logical time, which increases with each step and each timer. A user cannot rely on the order of
   * events within one moment.
   */
  moment = 0;

  /** Records a violation of `rule` unless `holds` is true. Returns `holds`. */
  check(holds, rule, detail = "") {
    if (!holds) this.violations.push(detail ? `${rule}: ${detail}` : rule);
    return holds;
  }

  markReached(situation) {
    this.sequence++;
    this.situations.add(situation);
  }

  /** Creates and records an error for the application to throw on purpose. */
  createError(what, { mustBeDelivered = true } = {}) {
    const error = Object.assign(new Error(`${what} #${++this.sequence}`), { isInjected: true });
    this.getFailureRecord(error).mustBeDelivered = mustBeDelivered;
    return error;
  }

  /** Returns the record of an error, and creates it on first use. */
  getFailureRecord(error) {
    if (!this.failures.has(error)) {
      this.failures.set(error, {
        error,
        moment: this.moment,
        mustBeDelivered: false,
        isDelivered: false,
      });
    }
    return this.failures.get(error);
  }

  /** Records that an error reached code that can handle it. */
  markDelivered(error) {
    this.sequence++;
    const isKnown =
      error instanceof JobwardenError || error?.isInjected || typeof error === "string";
    this.check(isKnown, "an unexpected error", error?.stack);
    for (const each of unwrap(error)) this.getFailureRecord(each).isDelivered = true;
  }

  /**
   * Records that an error was passed to an `onError` or printed. `subject` is the job or the
   * child's id.
   */
  addReport(service, error, subject) {
    this.markDelivered(error);
    this.reports.push({ service, error, subject, sequence: this.sequence });
  }

  findReports(service, code) {
    return this.reports.filter((each) => each.service === service && each.error?.code === code);
  }

  /**
   * Calls `begin` and tracks its promise until it settles. Resolves to `{ value }` or `{ error }`.
   * An error counts as delivered only if the caller had not failed before the error occurred.
   */
  async trackWait(caller, what, begin) {
    const wait = { what: `${what} by ${caller.name}` };
    this.pendingWaits.add(wait);
    this.sequence++;
    try {
      return { value: await begin() };
    } catch (error) {
      const arose = Math.min(...unwrap(error).map((each) => this.getFailureRecord(each).moment));
      if (caller.wasAliveAt(arose)) this.markDelivered(error);
      return { error };
    } finally {
      this.sequence++;
      this.pendingWaits.delete(wait);
    }
  }
}

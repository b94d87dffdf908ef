// Checks that the attempts of a job follow its `attempts`, `backoff`, `timeout`, `maxPostponements`
// and `expire`, whether these are the job's own options or its pool's `defaults`.
import { RetryAfterError } from "jobwarden";

const DEFAULT_MAX_POSTPONEMENTS = 100;

/** The model's record of the attempts of one job, or of one item in a fan-out or a stage. */
export class Retries {
  /** How many `RetryAfterError`s the handler has thrown. */
  retryAfterErrors = 0;
  #postponements = 0;
  /** The `RetryAfterError` that spent the last attempt, if one did. */
  #finalRetryAfterError;
  /** What the error of the previous attempt implies for the next: its `number` and `earliestStart`. */
  #next;
  #interruptionsAtError;
  #hasStarted = false;
  #app;
  #own;
  #createdAt;

  /** `own` has the options that the job was given, and `defaults` those of its pool. */
  constructor(app, own, defaults = {}) {
    this.#app = app;
    this.#own = own;
    this.#createdAt = app.time.now;
    const given = Object.entries(own).filter(([, value]) => value !== undefined);
    this.options = { ...defaults, ...Object.fromEntries(given) };
    this.hasOwnAndDefaultAttempts = own.attempts !== undefined && defaults.attempts !== undefined;
  }

  checkStart(ctx, isLinked) {
    const { recorder, time } = this.#app;
    const { attempts, expire } = this.options;
    recorder.check(ctx.attempt <= attempts, "attempts was exceeded");
    recorder.check(
      ctx.attempts === attempts,
      "a job has the wrong number of attempts",
      `${ctx.attempts}, not ${attempts}`,
    );
    if (ctx.attempt > 1) this.#markIfDefault("attempts");
    if (this.hasOwnAndDefaultAttempts) recorder.markReached("a job's option replaced a default");
    // For an item of a fan-out, this record is created only now, so this applies to single jobs.
    if (!this.#hasStarted && expire !== undefined)
      recorder.check(time.now - this.#createdAt <= expire, "a job started after its expiry");
    this.#hasStarted = true;

    if (!this.#next) return;
    const { number, earliestStart, after } = this.#next;
    this.#next = undefined;
    // An exit signal or a killed worker can spend an attempt without a call of the handler.
    const mayHaveSpentMore = isLinked || this.#app.interruptions > this.#interruptionsAtError;
    recorder.check(
      mayHaveSpentMore ? ctx.attempt >= number : ctx.attempt === number,
      `the attempt after ${after} has the wrong number`,
      `${ctx.attempt}, not ${number}`,
    );
    recorder.check(
      time.now >= earliestStart,
      `the attempt after ${after} started early`,
      `by ${earliestStart - time.now} ms`,
    );
    recorder.markReached(`an attempt followed ${after}`);
    if (after === "a failure" && this.options.backoff > 0) this.#markIfDefault("backoff");
  }

  /** Records that attempt `number` ended with an error that its handler threw. */
  recordError(number, error) {
    const { now } = this.#app.time;
    this.#interruptionsAtError = this.#app.interruptions;
    const { attempts, backoff = 0, maxPostponements = DEFAULT_MAX_POSTPONEMENTS } = this.options;
    if (!(error instanceof RetryAfterError)) {
      this.#next = { after: "a failure", number: number + 1, earliestStart: now + backoff };
      return;
    }
    const earliestStart = now + error.delay;
    if (this.#postponements < maxPostponements) {
      this.#postponements++;
      this.#next = { after: "a postponement", number, earliestStart };
      return;
    }
    const after = "a RetryAfterError beyond maxPostponements";
    this.#next = { after, number: number + 1, earliestStart };
    if (number === attempts) this.#finalRetryAfterError = error;
    this.#markIfDefault("maxPostponements");
  }

  /** Checks an attempt that ran for `ms` before it returned or was aborted. */
  checkDuration(ms, hasTimedOut) {
    const { timeout = Number.POSITIVE_INFINITY } = this.options;
    this.#app.recorder.check(
      hasTimedOut ? ms === timeout : ms <= timeout,
      hasTimedOut ? "an attempt timed out at the wrong time" : "an attempt outlasted its timeout",
      `after ${ms} ms, with a timeout of ${timeout}`,
    );
    if (hasTimedOut) this.#markIfDefault("timeout");
  }

  /** Checks the error with which the job failed. */
  checkFailure(error) {
    const { recorder } = this.#app;
    if (error?.code === "EXPIRED" && !this.#hasStarted) this.#markIfDefault("expire");
    if (!this.#finalRetryAfterError) return;
    recorder.check(
      error.code === "RESTART_LIMIT",
      "a job with no postponements or attempts left failed without RESTART_LIMIT",
      error.message,
    );
    recorder.check(
      error.cause === this.#finalRetryAfterError,
      "the cause of RESTART_LIMIT is not the last RetryAfterError",
    );
    recorder.markReached("a job failed with RESTART_LIMIT");
  }

  #markIfDefault(name) {
    if (this.#own[name] === undefined && this.options[name] !== undefined)
      this.#app.recorder.markReached(`a pool's default applied: ${name}`);
  }
}

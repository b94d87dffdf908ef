// The sources of `map`, `stream` and `run`, and the loop over their results.
import { isOrderly } from "./recorder.js";
import { sleep } from "./time.js";

/** An endless source is aborted after this long, unless its plan says sooner. */
const ABORT_ENDLESS_AFTER_MS = 120;
const MAX_ARRAY_LENGTH = 12;

export class Source {
  /** How many items have been read. */
  read = 0;
  isOpen = false;
  /** The error that the source threw, if it did. */
  thrown;
  /** The error with which the fan-out ended, if it did. */
  fanOutError;
  #controller = new AbortController();

  /** `excess` returns how many items have been read beyond the read-ahead limit. */
  constructor(caller, plan, makeItem, excess) {
    Object.assign(this, { caller, plan, makeItem, excess });
    this.isArray = plan.source === "array";
    this.length = this.isArray ? Math.min(plan.length, MAX_ARRAY_LENGTH) : plan.length;
    this.isEndless = this.length === Number.POSITIVE_INFINITY;
    caller.app.sources.push(this);
  }

  *#generate() {
    const { recorder } = this.caller.app;
    this.isOpen = true;
    try {
      while (this.read < this.length) {
        const item = this.makeItem(this.read++);
        const excess = this.excess();
        if (excess === 0) recorder.markReached(`${this.plan.kind} read as far ahead as it may`);
        // Ending the source here keeps an unbounded reader from hanging the test.
        if (!recorder.check(excess <= 0, "read-ahead was exceeded", this.plan.kind)) return;
        yield item;
      }
      if (!this.plan.sourceFails) return;
      recorder.markReached("a source failed");
      this.thrown = recorder.createError("a failed source");
      throw this.thrown;
    } finally {
      this.isOpen = false;
    }
  }

  async *#generateSlowly() {
    for (const item of this.#generate()) {
      yield item;
      // A fan-out does not wait for a read in progress, so the test has to.
      if (this.read === 2) await this.caller.wait("a slow read", () => sleep(10));
    }
  }

  /**
   * Passes the items and a signal to `call`, and waits for the fan-out that it starts. `take`
   * receives each result. Resolves to true if the fan-out consumed the whole source without an
   * error.
   */
  async consume(call, take) {
    const { caller, plan } = this;
    const { recorder } = caller.app;
    const ended = new AbortController();
    const abortAfter = plan.abortAfter ?? (this.isEndless ? ABORT_ENDLESS_AFTER_MS : undefined);
    if (abortAfter !== undefined) {
      void sleep(abortAfter, ended.signal).then(() =>
        this.#controller.abort("aborted by the user"),
      );
    }
    const { value, error } = await caller.wait(plan.kind, () => this.#loop(call, take));
    ended.abort();
    this.fanOutError = error;
    const cause = error?.code === "CANCELLED" ? error.cause : undefined;
    const isByOrderlyExit = cause?.code === "EXITED" && isOrderly(cause.cause);
    recorder.check(!isByOrderlyExit, "an orderly exit cancelled work", plan.kind);
    if (error?.code === "STOPPED") recorder.markReached("a stop ended a fan-out");
    if (value)
      recorder.check(
        !this.isEndless && !this.#hasFailed,
        "a fan-out finished although its source failed or was endless",
      );
    if (value) recorder.markReached(`${plan.kind} finished`);
    return value === true;
  }

  get #hasFailed() {
    return this.plan.sourceFails && !this.isArray;
  }

  async #loop(call, take) {
    const { plan } = this;
    const results = call(this.#open(), this.#controller.signal);
    // An array is copied at the call, so emptying it must change nothing.
    this.array?.splice(0);
    if (plan.kind.startsWith("map")) {
      for (const result of await results) take(result);
      return true;
    }
    let taken = 0;
    for await (const result of results) {
      take(result);
      if (taken++ === plan.leaveAfter) {
        this.caller.app.recorder.markReached("a loop was left");
        return false;
      }
      await sleep(plan.loopMs || (this.isEndless ? 10 : 0));
    }
    return true;
  }

  #open() {
    if (this.plan.source === "generator") return this.#generate();
    if (!this.isArray) return this.#generateSlowly();
    this.array = Array.from({ length: this.length }, (_, index) => this.makeItem(index));
    return this.array;
  }
}

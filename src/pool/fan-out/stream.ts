import { ignore } from "../../base/index.js";
import {
  ResultIterator,
  type ResultProducer,
  reportMissedFailure,
  type Source,
} from "../../job/index.js";
import type { Scheduler } from "../scheduler.js";
import type { Submission } from "../submission.js";
import { FanOut } from "./fan-out.js";

/** Keeps an endless source from filling the memory of a pool whose size is `Infinity`. */
const MAX_DEFAULT_READ_AHEAD = 100_000;

/** The fan-out of `stream`. It holds results until the loop takes them, and reads only so far ahead. */
class StreamFanOut extends FanOut implements ResultProducer {
  readonly #results = new Map<number, unknown>();
  #onChange: () => void = ignore;
  #arrived = 0;
  #taken = 0;
  #isCancelled = false;

  get signal(): AbortSignal | undefined {
    return this.submission.options.signal;
  }

  get hasNext(): boolean {
    return this.#results.has(this.#taken);
  }

  start(onChange: () => void): void {
    this.#onChange = onChange;
    this.begin();
  }

  take(): unknown {
    const value = this.#results.get(this.#taken);
    this.#results.delete(this.#taken++);
    this.feed();
    return value;
  }

  override cancel(reason: unknown): void {
    if (this.#isCancelled) return;
    this.#isCancelled = true;
    this.#results.clear();
    reportMissedFailure(this);
    super.cancel(reason);
  }

  protected get hasRoomForResult(): boolean {
    const readAhead =
      this.submission.options.readAhead ??
      Math.min(2 * this.scheduler.slots.size, MAX_DEFAULT_READ_AHEAD);
    return this.submitted - this.#taken < readAhead;
  }

  protected addResult(index: number, value: unknown): void {
    this.#results.set(this.submission.options.ordered === false ? this.#arrived++ : index, value);
    if (this.hasNext) this.#onChange();
  }

  protected ended(): void {
    this.#onChange();
  }
}

/** Runs a fan-out as a loop asks for its results: `stream`. */
export function runStream(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): ResultIterator {
  return new ResultIterator("stream", new StreamFanOut(scheduler, submission, source));
}

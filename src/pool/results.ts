import { type Wait, waitFor } from "../actor/index.js";
import { cancelled, ignore } from "../base/index.js";
import { FanOut, type Sink } from "./fan-out.js";
import type { Scheduler } from "./scheduler.js";
import type { Source } from "./source.js";
import type { Submission } from "./submission.js";

/** Runs a fan-out and gathers its results in order: `map`. */
export function collect(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): Promise<unknown[]> {
  return waitFor<unknown[]>("map", undefined, (wait) => {
    const results: unknown[] = [];
    new FanOut(scheduler, submission, source, {
      wantsMore: true,
      itemRead: () => void results.push(undefined),
      result(index, value) {
        results[index] = value;
      },
      end: (failure) => (failure ? wait.reject(failure.error) : wait.resolve(results)),
    }).start();
    return ignore;
  });
}

/** Holds results until a loop takes them, and so decides how far ahead the source is read. */
class ResultBuffer implements Sink {
  readonly #readAhead: () => number;
  readonly #isOrdered: boolean;
  readonly #results = new Map<number, unknown>();
  #wait: Wait<void> | undefined;
  #read = 0;
  #arrived = 0;
  #taken = 0;
  ending: { failure: { error: unknown } | undefined } | undefined;

  constructor(readAhead: () => number, isOrdered: boolean) {
    this.#readAhead = readAhead;
    this.#isOrdered = isOrdered;
  }

  get wantsMore(): boolean {
    return this.#read - this.#taken < this.#readAhead();
  }

  get hasNext(): boolean {
    return this.#results.has(this.#taken);
  }

  itemRead(): void {
    this.#read++;
  }

  result(index: number, value: unknown): void {
    this.#results.set(this.#isOrdered ? index : this.#arrived++, value);
    if (this.hasNext) this.#wait?.resolve();
  }

  end(failure: { error: unknown } | undefined): void {
    this.ending = { failure };
    this.#wait?.resolve();
  }

  take(): unknown {
    const value = this.#results.get(this.#taken);
    this.#results.delete(this.#taken++);
    return value;
  }

  change(): Promise<void> {
    return waitFor<void>("stream", undefined, (wait) => {
      this.#wait = wait;
      return ignore;
    });
  }
}

/** Runs a fan-out as a loop asks for its results: `stream`. */
export async function* iterate(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): AsyncGenerator<unknown, void, undefined> {
  const { readAhead, ordered = true } = submission.terms;
  const byDefault = () => Math.min(2 * scheduler.slots.size, MOST_READ_AHEAD_BY_DEFAULT);
  const buffer = new ResultBuffer(() => readAhead ?? byDefault(), ordered);
  const fanOut = new FanOut(scheduler, submission, source, buffer);
  let leftEarly = true;
  try {
    fanOut.start();
    while (buffer.hasNext || !buffer.ending) {
      if (!buffer.hasNext) await buffer.change();
      else {
        const value = buffer.take();
        fanOut.feed();
        yield value;
      }
    }
    leftEarly = false;
    if (buffer.ending.failure) throw buffer.ending.failure.error;
  } finally {
    if (leftEarly) await leave(scheduler, fanOut, buffer);
  }
}

/** Keeps an endless source from filling the memory of a pool whose size is `Infinity`. */
const MOST_READ_AHEAD_BY_DEFAULT = 100_000;

async function leave(scheduler: Scheduler, fanOut: FanOut, buffer: ResultBuffer): Promise<void> {
  const left = cancelled("the loop over the stream was left");
  fanOut.abort(left);
  while (!buffer.ending) await buffer.change();
  const error = buffer.ending.failure?.error;
  const isCancellation = error === cancelled(error);
  if (buffer.ending.failure && !isCancellation) {
    scheduler.report("A job failed ahead of a loop that was left early", error, undefined);
  }
}

import { type Blocker, WAIT_FOR, type Wait, waitFor } from "../../actor/index.js";
import { isCancellation, List, NativePromise } from "../../base/index.js";

type Step = IteratorResult<unknown, unknown>;

/** The work behind a loop: the jobs of a `stream`, or a pipeline's `run`. */
export interface ResultProducer {
  /** The call's `signal` option. */
  readonly signal: AbortSignal | undefined;
  readonly hasNext: boolean;
  /** Its source is closed, and none of its handlers is running. */
  readonly hasEnded: boolean;
  /** What the loop is to throw after the last result. */
  failure: { error: unknown } | undefined;
  /** Begins the work. `onChange` is called when there is a result, and at the end. */
  start(onChange: () => void): void;
  take(): unknown;
  /** Stops the work and drops its results: nobody wants them any more. */
  cancel(reason: unknown): void;
  report(what: string, error: unknown): void;
  /** For deadlock checks: the running handlers. */
  blockers(): Iterable<Blocker>;
}

/** Reports a failure that no loop will receive. A cancellation is not reported. */
export function reportMissedFailure(producer: Pick<ResultProducer, "failure" | "report">): void {
  const { failure } = producer;
  producer.failure = undefined;
  if (!failure || isCancellation(failure.error)) return;
  producer.report("Work failed, and whoever waited for it had stopped waiting", failure.error);
}

/**
 * The iterator that `stream` and `run` return. It is not a generator, because a generator's
 * `return` would wait for a pending `next`.
 */
export class ResultIterator implements AsyncGenerator<unknown, unknown, undefined> {
  private readonly where: string;
  private readonly producer: ResultProducer;
  private readonly waits = new List<Wait<Step>>();
  private hasStarted = false;
  private wasLeft = false;
  private hasDeliveredEnd = false;

  constructor(where: string, producer: ResultProducer) {
    this.where = where;
    this.producer = producer;
  }

  next(): Promise<Step> {
    const producer = this.producer;
    // The signal is no longer listened to once the work is done, but results may still be left.
    if (producer.signal?.aborted) producer.cancel(producer.signal.reason);
    if (producer.hasNext && this.waits.size === 0) {
      return NativePromise.resolve({ done: false, value: producer.take() });
    }
    if (!this.hasStarted) {
      this.hasStarted = true;
      producer.start(() => this.settleWaits());
    }
    const watch = (wait: Wait<Step>) => {
      const handle = this.waits.push(wait);
      wait.dependsOn(() => producer.blockers());
      this.settleWaits();
      return () => handle.remove();
    };
    return waitFor(this.where, undefined, watch, WAIT_FOR.results);
  }

  async return(value?: unknown): Promise<Step> {
    this.wasLeft = true;
    this.producer.cancel(`the loop over the ${this.where} was left`);
    await this.next();
    return { done: true, value: await value };
  }

  async throw(error: unknown): Promise<never> {
    await this.return();
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  private settleWaits(): void {
    const producer = this.producer;
    while (this.waits.size > 0 && (producer.hasNext || producer.hasEnded)) {
      const wait = this.waits.shift() as Wait<Step>;
      if (producer.hasNext) wait.resolve({ done: false, value: producer.take() });
      else this.deliverEnd(wait);
    }
  }

  private deliverEnd(wait: Wait<Step>): void {
    const producer = this.producer;
    if (this.wasLeft) reportMissedFailure(producer);
    const failure = this.hasDeliveredEnd ? undefined : producer.failure;
    this.hasDeliveredEnd = true;
    producer.failure = undefined;
    if (failure) wait.reject(failure.error);
    else wait.resolve({ done: true, value: undefined });
  }
}

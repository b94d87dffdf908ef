import { Emitter, errorMessage, guarded, hasCode, now, reportTo } from "../../base/index.js";
import { type JobLabel, QUEUE_EVENTS, type QueueEvent } from "./events.js";
import { FailureLog } from "./failure-log.js";

type OnError = ((error: unknown) => unknown) | undefined;

/** Without an `onError`, an outage prints its error this often, and not at every try. */
const REPEAT_AFTER = 30_000;

/** How many job ids `markFailureSeen` remembers. */
const MAX_SEEN_FAILURES = 1000;

/** Everything that a queue tells this process: events, errors that have no caller, and failed jobs. */
export class QueueReporter {
  readonly events: Emitter<QueueEvent> = new Emitter("jobwarden:queue", QUEUE_EVENTS, (error) =>
    this.reportError("A listener of the queue threw", error),
  );
  readonly #onError: OnError;
  readonly #printedAt = new Map<string, number>();
  readonly #failureLog = new FailureLog();
  readonly #seenFailures = new Set<number>();
  readonly #pollers: Array<{ isWatched(id: number): boolean }> = [];

  constructor(onError: OnError) {
    this.#onError = onError;
  }

  /** Gives an error to `onError`, or prints it. */
  reportError(what: string, error: unknown, onError = this.#onError): void {
    if (!onError && this.#isRepeat(error)) return;
    reportTo(onError && ((thrown) => onError(thrown)), what, error, undefined);
  }

  /** Runs a user's callback, and reports what it throws. */
  guard(what: string, userCode: () => unknown): void {
    guarded(userCode, (error) => this.reportError(`${what} threw`, error));
  }

  /** Prints a job's final failure, unless there is a `failed` listener, or someone awaits or subscribes to the job. */
  reportFailure(job: JobLabel, error: unknown): void {
    const id = Number(job.id);
    if (this.#seenFailures.delete(id) || this.events.hasActiveListener("failed")) return;
    if (!this.#pollers.some((poller) => poller.isWatched(id))) this.#failureLog.add(job, error);
  }

  /** The failures of the jobs that `poller` watches reach their watchers, and are not printed. */
  addPoller(poller: { isWatched(id: number): boolean }): void {
    this.#pollers.push(poller);
  }

  /** Notes that a watcher has been told of this job's failure, so that it is not printed later. */
  markFailureSeen(id: number): void {
    const seen = this.#seenFailures;
    seen.add(id);
    if (seen.size > MAX_SEEN_FAILURES) seen.delete(seen.values().next().value as number);
  }

  close(): void {
    this.#failureLog.flush();
  }

  #isRepeat(error: unknown): boolean {
    const time = now();
    for (const [message, printedAt] of this.#printedAt) {
      if (time - printedAt > REPEAT_AFTER) this.#printedAt.delete(message);
    }
    if (this.#printedAt.has(errorMessage(error))) return true;
    if (hasCode(error, "UNAVAILABLE") || hasCode(error, "STORE")) {
      this.#printedAt.set(error.message, time);
    }
    return false;
  }
}

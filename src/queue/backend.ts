import {
  Emitter,
  errorMessage,
  exponential,
  guarded,
  hasCode,
  JobwardenError,
  nextTurn,
  now,
  reportTo,
  sleep,
  type Undo,
} from "../base/index.js";
import type { Hint, JobUpdate, Store } from "../store/index.js";
import { Coalescer, ITEM_WEIGHT } from "./coalescer.js";
import { Endings } from "./endings.js";
import { QUEUE_EVENTS, type QueueEvent } from "./events.js";
import type { StoreCaller } from "./job-reader.js";

/** A queue's settings, with their defaults. */
export interface Settings {
  readonly app: unknown;
  readonly maxSize: number;
  readonly pollInterval: number;
  readonly retryFor: number;
  readonly retention: Record<"finished" | "failed" | "cancelled", number>;
  readonly onError: ((error: unknown) => unknown) | undefined;
}

const retryPause = exponential(20, 1000);

/** Without an `onError`, an outage prints its error this often, not at every try. */
const REPEAT_AFTER = 30_000;

/** The store as the rest of the queue uses it: with retries, hints, events and one way to close. */
export class Backend {
  readonly settings: Settings;
  readonly events: Emitter<QueueEvent>;
  readonly updates = new Coalescer<JobUpdate, boolean>((updates) =>
    this.retrying((store) => store.update(updates)),
  );
  readonly endings = new Endings(this);
  readonly isLocal: boolean;
  /** Whether the store has the rules and operations of `STORE_VERSION` 2. */
  readonly isVersion2: boolean;
  /** When the store was last found unavailable, on the clock of `now()`. */
  lastOutage = Number.NEGATIVE_INFINITY;
  isClosed = false;
  readonly #store: Store;
  readonly #listeners = new Set<(hint: Hint | "schedules") => void>();
  readonly #printed = new Map<string, number>();
  #stopListening: Undo | undefined;

  constructor(store: Store, settings: Settings) {
    this.#store = store;
    this.isLocal = store.isLocal;
    this.isVersion2 = (store.version ?? 1) >= 2;
    this.settings = settings;
    this.events = new Emitter("jobwarden:queue", QUEUE_EVENTS, (error) =>
      this.report("A listener of the queue threw", error),
    );
  }

  /** Throws `STOPPED` once the queue is closed. */
  get store(): Store {
    if (this.isClosed) throw new JobwardenError("STOPPED", "The queue is closed");
    return this.#store;
  }

  /** One try, for what is not safe to repeat. */
  readonly once: StoreCaller = async (work) => {
    try {
      return await work(this.store);
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE")) this.lastOutage = now();
      throw error;
    }
  };

  /** Tries for up to `retryFor` while the store is unavailable. */
  readonly retrying: StoreCaller = async (work) => {
    const deadline = now() + this.settings.retryFor;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.once(work);
      } catch (error) {
        const left = deadline - now();
        if (!hasCode(error, "UNAVAILABLE") || left <= 0) throw error;
        await sleep(Math.min(retryPause(attempt), left));
      }
    }
  };

  /** A change that is not safe to repeat. A local store that was unavailable is known not to have made it. */
  change<T>(work: (store: Store) => Promise<T>): Promise<T> {
    return this.isLocal ? this.retrying(work) : this.once(work);
  }

  update(update: JobUpdate): Promise<boolean> {
    const texts = [...(update.notes ?? []), update.step].map((pair) => pair?.[1]?.length ?? 0);
    return this.updates.add(
      update,
      texts.reduce((sum, length) => sum + length, ITEM_WEIGHT),
    );
  }

  /** Has the store do all that follows from a change, and then tells those who may care. */
  async settle(): Promise<void> {
    while (await this.retrying((store) => store.advance())) await new Promise<void>(nextTurn);
    this.hint("ready");
    this.hint("ended");
    // Without listeners here, the endings are left for a worker, which may have some.
    if (this.events.hasListeners) await this.endings.take();
  }

  /** Settles after a change that has been made, and so must not be reported as failed. */
  settleOrLeave(): Promise<void> {
    return this.settle().catch((error) => {
      if (!this.isClosed)
        this.report("The consequences of a change are left to the workers", error);
    });
  }

  /** Listens for hints from this process and, if the store passes them on, from others. */
  onHint(listener: (hint: Hint | "schedules") => void): Undo {
    this.#stopListening ??= this.store.listen?.((hint) => this.hint(hint));
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  hint(hint: Hint | "schedules"): void {
    for (const listener of this.#listeners) listener(hint);
  }

  /** Takes an error that has no caller to go to. */
  report(what: string, error: unknown, onError = this.settings.onError): void {
    if (!onError) {
      const time = now();
      for (const [key, printedAt] of this.#printed)
        if (time - printedAt > REPEAT_AFTER) this.#printed.delete(key);
      if (this.#printed.has(errorMessage(error))) return;
      if (hasCode(error, "UNAVAILABLE") || hasCode(error, "STORE"))
        this.#printed.set(error.message, time);
    }
    reportTo(onError && ((thrown) => onError(thrown)), what, error, undefined);
  }

  /** Runs a user's callback, reporting what it throws. */
  guard(what: string, userCode: () => unknown): void {
    guarded(userCode, (error) => this.report(`${what} threw`, error));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.endings.close();
    this.#stopListening?.();
    await this.#store.close();
  }
}

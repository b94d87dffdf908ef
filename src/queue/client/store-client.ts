import {
  exponential,
  hasCode,
  JobwardenError,
  nextTurn,
  now,
  sleep,
  type Undo,
} from "../../base/index.js";
import type { Hint, JobUpdate, Store } from "../../store/index.js";
import type { QueueSettings } from "../options.js";
import type { CallStore } from "./job-reader.js";
import { needsVersion2Error } from "./refusals.js";
import { QueueReporter } from "./reporter.js";
import { StoreEndings } from "./store-endings.js";
import { ITEM_WEIGHT, WriteBatcher } from "./write-batcher.js";

/** A notification that polling now would find something. `schedules` stays within this process. */
export type QueueHint = Hint | "schedules";

const outageBackoff = exponential(20, 1000);

/** The error for any use of a queue after `close`. */
export function queueClosedError(): JobwardenError {
  return new JobwardenError("STOPPED", "The queue is closed");
}

/** A queue's access to its store. It retries calls during an outage, passes on hints, and closes the store. */
export class StoreClient {
  readonly settings: QueueSettings;
  readonly reporter: QueueReporter;
  readonly endings = new StoreEndings(this);
  readonly updates = new WriteBatcher<JobUpdate, boolean>((updates) =>
    this.retrying((store) => store.update(updates)),
  );
  readonly isLocal: boolean;
  /** Whether the store has the rules and operations of `STORE_VERSION` 2. */
  readonly isVersion2: boolean;
  /** When the store was last found unavailable, on the clock of `now()`. */
  lastOutage = Number.NEGATIVE_INFINITY;
  readonly #store: Store;
  readonly #hintListeners = new Set<{ hint: QueueHint; listener: () => void }>();
  #stopListening: Undo | undefined;
  #isClosed = false;

  constructor(store: Store, settings: QueueSettings) {
    this.#store = store;
    this.isLocal = store.isLocal;
    this.isVersion2 = (store.version ?? 1) >= 2;
    this.settings = settings;
    this.reporter = new QueueReporter(settings.onError);
  }

  /** Throws `STOPPED` once the queue is closed. */
  get store(): Store {
    if (this.#isClosed) throw queueClosedError();
    return this.#store;
  }

  /** Throws `INVALID` if the store is one of version 1, which lacks what `feature` needs. */
  requireVersion2(feature: string): void {
    if (!this.isVersion2) throw needsVersion2Error(feature);
  }

  /** Makes a call without retrying it. */
  readonly once: CallStore = async (work) => {
    try {
      return await work(this.store);
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE")) this.lastOutage = now();
      throw error;
    }
  };

  /** Makes a call that is safe to repeat, and retries it for up to `retryFor` while the store is unavailable. */
  readonly retrying: CallStore = async (work) => {
    const began = now();
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.once(work);
      } catch (error) {
        const delay = this.retryDelay(error, attempt, now() - began);
        if (delay === undefined) throw error;
        await sleep(delay);
      }
    }
  };

  /** How long to wait before repeating a failed call that began `elapsed` ms ago. Undefined means give up. */
  retryDelay(error: unknown, attempt: number, elapsed: number): number | undefined {
    const left = this.settings.retryFor - elapsed;
    if (!hasCode(error, "UNAVAILABLE") || left <= 0) return undefined;
    return Math.min(outageBackoff(attempt), left);
  }

  /**
   * Makes a change that must not be applied twice. It is retried only on a local store, where `UNAVAILABLE`
   * means that nothing was written. With a server, it may be only the reply that was lost.
   */
  change<T>(work: (store: Store) => Promise<T>): Promise<T> {
    return this.isLocal ? this.retrying(work) : this.once(work);
  }

  /** Writes a job's notes, progress or step. Resolves to false if the job is gone or the claim is stale. */
  update(update: JobUpdate): Promise<boolean> {
    const lengths = [...(update.notes ?? []), update.step].map((pair) => pair?.[1]?.length ?? 0);
    const weight = lengths.reduce((sum, length) => sum + length, ITEM_WEIGHT);
    return this.updates.add(update, weight);
  }

  /** Runs the store's pending work to its end, such as releasing the children of a job that has ended. */
  async advance(): Promise<void> {
    while (await this.retrying((store) => store.advance())) await new Promise<void>(nextTurn);
    this.hint("ready");
    this.hint("ended");
    // Without listeners here, the endings are left for a worker's process, which may have some.
    if (this.reporter.events.hasListeners) await this.endings.take();
  }

  /** Like `advance`, but never rejects: the change before it is stored, and its caller must not think that it failed. */
  advanceAfterChange(): Promise<void> {
    return this.advance().catch((error) =>
      this.reportUnlessClosed("The consequences of a change are left to the workers", error),
    );
  }

  /** Listens for one kind of hint, from this process and, if the store can pass them on, from others. */
  onHint(hint: QueueHint, listener: () => void): Undo {
    this.#stopListening ??= this.store.listen?.((received) => this.hint(received));
    const entry = { hint, listener };
    this.#hintListeners.add(entry);
    return () => void this.#hintListeners.delete(entry);
  }

  /** Sends a hint to the listeners in this process. */
  hint(hint: QueueHint): void {
    for (const entry of this.#hintListeners) if (entry.hint === hint) entry.listener();
  }

  /** Reports the error of background work. Once the queue is closed, such work is expected to fail. */
  reportUnlessClosed(what: string, error: unknown): void {
    if (!this.#isClosed) this.reporter.reportError(what, error);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.reporter.close();
    this.#stopListening?.();
    await this.#store.close();
  }
}

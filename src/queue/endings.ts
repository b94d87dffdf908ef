import { decode, detached, nextTurn } from "../base/index.js";
import { STEP, type StoreEnding } from "../store/index.js";
import type { Backend } from "./backend.js";
import { type JobLabel, labelOf } from "./events.js";
import { FailureLog } from "./failure-log.js";
import { detailOf } from "./job-info.js";

/** How many failures are remembered as seen. */
const MOST_SEEN = 1000;

/** Makes sure that someone in this process learns how jobs end: by an event, by a wait, or on stderr. */
export class Endings {
  /** Set while it takes endings from the store. It never rejects. */
  taking: Promise<void> | undefined;
  readonly #backend: Backend;
  readonly #log = new FailureLog();
  readonly #seen = new Set<number>();
  readonly #followings: Array<{ isFollowed(id: number): boolean }> = [];
  #mayHaveMore = false;

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** The failure of a job that `following` follows will be passed on by it. */
  relyOn(following: { isFollowed(id: number): boolean }): void {
    this.#followings.push(following);
  }

  /** A follower has been told of this job's failure. */
  markSeen(id: number): void {
    this.#seen.add(id);
    if (this.#seen.size > MOST_SEEN) this.#seen.delete(this.#seen.values().next().value as number);
  }

  /** Prints a job's final failure, unless someone listens for failures or follows the job. */
  reportFailure(job: JobLabel, error: unknown): void {
    const id = Number(job.id);
    if (this.#seen.delete(id) || this.#backend.events.hasActiveListener("failed")) return;
    if (!this.#followings.some((following) => following.isFollowed(id))) this.#log.add(job, error);
  }

  /** Announces the jobs that the store has ended by itself, and that no other process has taken. */
  take(): Promise<void> {
    this.#mayHaveMore = true;
    this.taking ??= detached(() => this.#takeAll());
    return this.taking;
  }

  close(): void {
    this.#log.flush();
  }

  async #takeAll(): Promise<void> {
    const backend = this.#backend;
    try {
      do {
        this.#mayHaveMore = false;
        const endings = await backend.once(async (store) => (await store.takeEndings?.()) ?? []);
        for (const ending of endings) this.#announce(ending);
        if (endings.length >= STEP) await new Promise<void>(nextTurn);
        this.#mayHaveMore ||= endings.length > 0;
      } while (this.#mayHaveMore);
    } catch (error) {
      if (!backend.isClosed) backend.report("Jobs that the store ended could not be read", error);
    }
    this.taking = undefined;
  }

  #announce(ending: StoreEnding): void {
    const { events } = this.#backend;
    const { id, failure, reason } = ending;
    const job = labelOf(ending);
    if (failure === null) return events.emit({ type: "cancelled", job, reason: decode(reason) });
    const error = detailOf({ id, failure, result: null });
    this.reportFailure(job, error);
    events.emit({ type: "failed", job, error, worker: "", duration: 0, endedByStore: true });
  }
}

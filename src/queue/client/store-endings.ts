import { decode, detached, type Encoded, inChunks, nextTurn } from "../../base/index.js";
import { STEP, type StoreEnding } from "../../store/index.js";
import { decodeResult } from "../format/values.js";
import { aboutJob } from "./events.js";
import { pickFromJobs } from "./job-reader.js";
import type { StoreClient } from "./store-client.js";

/**
 * Emits the events of jobs that the store ended by itself, with no worker involved: jobs that expired, lost
 * too many workers, or ended with a parent or maker. The store hands each such ending to one process only.
 */
export class StoreEndings {
  /** Set while endings are being fetched. It never rejects. */
  pending: Promise<void> | undefined;
  readonly #client: StoreClient;
  #mayHaveMore = false;

  constructor(client: StoreClient) {
    this.#client = client;
  }

  /** Fetches and emits the endings that no process has taken yet. */
  take(): Promise<void> {
    this.#mayHaveMore = true;
    this.pending ??= detached(() => this.#takeAll());
    return this.pending;
  }

  async #takeAll(): Promise<void> {
    const client = this.#client;
    try {
      do {
        this.#mayHaveMore = false;
        const endings = await client.once(async (store) => (await store.takeEndings?.()) ?? []);
        for (const chunk of inChunks(endings, 100)) {
          const inputs = await this.#readInputs(chunk);
          for (const ending of chunk) this.#emit(ending, inputs?.get(ending.id) ?? null);
        }
        if (endings.length >= STEP) await new Promise<void>(nextTurn);
        this.#mayHaveMore ||= endings.length > 0;
      } while (this.#mayHaveMore);
    } catch (error) {
      client.reportUnlessClosed("Jobs that the store ended could not be read", error);
    }
    this.pending = undefined;
  }

  /** The inputs for `failed` events. The endings have been taken, so they are emitted even if this fails. */
  async #readInputs(endings: StoreEnding[]): Promise<Map<number, Encoded> | undefined> {
    const client = this.#client;
    if (!client.reporter.events.hasListeners) return undefined;
    const ids = endings.filter(({ failure }) => failure !== null).map(({ id }) => id);
    return pickFromJobs(client.once, ids, ({ input }) => input).catch(() => undefined);
  }

  #emit(ending: StoreEnding, input: Encoded): void {
    const { reporter } = this.#client;
    const { id, failure, reason } = ending;
    const about = aboutJob(ending);
    if (failure === null) {
      return reporter.events.emit({ type: "cancelled", ...about, reason: decode(reason) });
    }
    const error = decodeResult({ id, failure, result: null });
    reporter.reportFailure(about.job, error);
    reporter.events.emit({
      type: "failed",
      ...about,
      error,
      input: decode(input),
      worker: "",
      duration: 0,
      endedByStore: true,
    });
  }
}

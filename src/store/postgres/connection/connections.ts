import {
  endsWithin,
  formatDuration,
  ignore,
  JobwardenError,
  startTimer,
} from "../../../base/index.js";
import type { PooledClient, PostgresPool } from "../driver.js";
import { toStoreError } from "../errors.js";
import type { Settings } from "../options.js";
import { CLOSE_GRACE, discard, openPools, type Pools, takeClient } from "./pools.js";

/** How one call uses a connection. */
interface UseOptions {
  /** Default: the store's `timeout`. */
  timeout?: number;
  /** Whether the call may use the connection that is reserved for heartbeats. */
  isUrgent?: boolean;
}

/**
 * Runs calls on pooled connections. Every call settles: with its answer, or with a
 * `JobwardenError`.
 */
export class Connections {
  /** May change once while the store opens, when the URL has Prisma's `?schema=public`. */
  schema: string;
  readonly timeout: number;
  readonly pools: Pools;
  /** The calls in progress, each with the function that rejects it. */
  readonly #calls = new Map<Promise<unknown>, (error: Error) => void>();
  readonly #lastAnswerAt = new WeakMap<PooledClient, number>();
  #lastTimeoutAt = 0;
  #closing: Promise<void> | undefined;

  static async open(settings: Settings): Promise<Connections> {
    return new Connections(await openPools(settings), settings);
  }

  private constructor(pools: Pools, { schema, timeout }: Settings) {
    this.schema = schema;
    this.timeout = timeout;
    this.pools = pools;
  }

  /** The store's name in error messages. */
  get label(): string {
    return `The PostgreSQL store "${this.schema}"`;
  }

  /** Throws once the store is closed. */
  assertOpen(): void {
    if (this.#closing) throw this.#closedError();
  }

  /**
   * Takes a connection from the pool. Connections that have been idle since before the last timeout
   * are discarded, because they have most likely stopped responding too.
   */
  async take(pool: PostgresPool = this.pools.pool): Promise<PooledClient> {
    for (;;) {
      const client = await takeClient(pool);
      if ((this.#lastAnswerAt.get(client) ?? this.#lastTimeoutAt) >= this.#lastTimeoutAt)
        return client;
      discard(client);
    }
  }

  /** Runs `work` on a connection, and rejects if that takes longer than `timeout`. */
  async use<T>(
    work: (client: PooledClient) => Promise<T>,
    { timeout = this.timeout, isUrgent }: UseOptions = {},
  ): Promise<T> {
    this.assertOpen();
    let client: PooledClient | undefined;
    let isSettled = false;
    let abort: (error: Error) => void = ignore;
    const call = new Promise<T>((resolve, reject) => {
      abort = reject;
      const begin = (taken: PooledClient) => {
        if (isSettled) return this.#release(taken);
        client = taken;
        return work(taken).then(resolve);
      };
      this.take(isUrgent ? this.pools.urgentPool() : this.pools.pool)
        .then(begin)
        .catch(reject);
    });
    // Waits one more turn of the event loop. If it was this process that stalled, the answer has
    // already arrived and is read first.
    const stopTimer = startTimer(timeout, () =>
      setImmediate(() => {
        if (isSettled) return;
        this.#lastTimeoutAt = performance.now();
        abort(new Error(`no answer in ${formatDuration(timeout)}`));
      }),
    );
    this.#calls.set(call, abort);
    try {
      const answer = await call;
      if (client) this.#release(client);
      return answer;
    } catch (error) {
      // Discarded even if it answered: it may be in a failed transaction, or its server may have
      // become a standby.
      if (client) discard(client);
      throw this.#closing && !client
        ? this.#closedError()
        : toStoreError(error, this.label, !!client);
    } finally {
      isSettled = true;
      stopTimer();
      this.#calls.delete(call);
    }
  }

  /**
   * Gives the calls in progress a moment to end, and then closes the pools that the store opened.
   */
  close(): Promise<void> {
    this.#closing ??= (async () => {
      await endsWithin(CLOSE_GRACE, Promise.allSettled(this.#calls.keys()));
      // A call that has been sent may yet commit, so it is `UNAVAILABLE`, like one whose answer is lost.
      for (const abort of this.#calls.values()) abort(new Error("it was closed during the call"));
      await this.pools.end();
    })();
    return this.#closing;
  }

  #release(client: PooledClient): void {
    this.#lastAnswerAt.set(client, performance.now());
    client.off("error", ignore);
    client.release();
  }

  #closedError(): JobwardenError {
    return new JobwardenError("STORE", `${this.label} is closed`);
  }
}

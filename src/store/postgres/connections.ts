import { Socket } from "node:net";
import {
  detached,
  endsWithin,
  formatDuration,
  ignore,
  JobwardenError,
  startTimer,
} from "../../base/index.js";
import { loadDriver } from "../failures.js";
import { explain, type PooledClient, type PostgresPool } from "./driver.js";
import type { Settings } from "./options.js";

/** How long closing waits for calls in progress, and then for the server's goodbye. */
const CLOSE_GRACE = 500;

interface Source {
  pool: PostgresPool;
  end(): Promise<void>;
}

async function ownPool({ url, connections, timeout }: Settings): Promise<Source> {
  const { default: pg } = await loadDriver("pg", () => import("pg"));
  // The driver cannot end a connection whose server is silent, or one that it is still making.
  const sockets = new Set<Socket>();
  const stream = () => {
    const socket = new Socket().once("close", () => sockets.delete(socket));
    sockets.add(socket);
    return socket;
  };
  const pool = new pg.Pool({
    ...{ connectionString: url, fallback_application_name: "jobwarden", stream },
    ...{ max: connections, connectionTimeoutMillis: timeout, allowExitOnIdle: true },
  });
  // The pool has dropped the idle connection that failed, and no call was using it.
  pool.on("error", ignore);
  const end = async () => {
    await endsWithin(CLOSE_GRACE, pool.end());
    for (const socket of sockets) socket.destroy();
  };
  return { pool, end };
}

/** Ends a connection without waiting for its server. */
export function discard(client: PooledClient): void {
  client.release(true);
  client.connection?.stream.destroy();
}

/** A pool whose every call ends: with an answer, or with one of our errors. */
export class Connections {
  readonly label: string;
  readonly timeout: number;
  /** The most connections that the pool makes. */
  readonly size: number;
  readonly #source: Source;
  /** The calls in progress, and what makes each give up. */
  readonly #calls = new Map<Promise<unknown>, (error: Error) => void>();
  readonly #lastHeard = new WeakMap<PooledClient, number>();
  #lastSilence = 0;
  #closing: Promise<void> | undefined;

  static async open(settings: Settings): Promise<Connections> {
    const { pool } = settings;
    return new Connections(
      pool ? { pool, end: async () => {} } : await ownPool(settings),
      settings,
    );
  }

  private constructor(source: Source, { schema, timeout, connections }: Settings) {
    this.label = `The PostgreSQL store "${schema}"`;
    this.timeout = timeout;
    this.size = (source.pool as { options?: { max?: number } }).options?.max ?? connections;
    this.#source = source;
  }

  /** Throws once the store is closed. */
  assertOpen(): void {
    if (this.#closing) throw this.#closed();
  }

  /** Takes a connection that has not been idle since another fell silent: it would most likely do so too. */
  async take(): Promise<PooledClient> {
    for (;;) {
      const client = (await detached(() => this.#source.pool.connect())) as PooledClient;
      client.on("error", ignore);
      if ((this.#lastHeard.get(client) ?? this.#lastSilence) >= this.#lastSilence) return client;
      discard(client);
    }
  }

  /** Lends a connection to `work`, for at most `timeout`. */
  async use<T>(work: (client: PooledClient) => Promise<T>, timeout = this.timeout): Promise<T> {
    this.assertOpen();
    let client: PooledClient | undefined;
    let isOver = false;
    let giveUp: (error: Error) => void = ignore;
    const call = new Promise<T>((resolve, reject) => {
      giveUp = reject;
      const begin = (taken: PooledClient) => {
        if (isOver) return this.#giveBack(taken);
        client = taken;
        return work(taken).then(resolve);
      };
      this.take().then(begin).catch(reject);
    });
    // After one more turn of the loop: if this process was the one that stalled, the answer is there to read.
    const stopTimer = startTimer(timeout, () =>
      setImmediate(() => {
        if (isOver) return;
        this.#lastSilence = performance.now();
        giveUp(new Error(`no answer in ${formatDuration(timeout)}`));
      }),
    );
    this.#calls.set(call, giveUp);
    try {
      const answer = await call;
      if (client) this.#giveBack(client);
      return answer;
    } catch (error) {
      // Even one that answered: it may be in a failed transaction, or on a server that has become a standby.
      if (client) discard(client);
      throw this.#closing ? this.#closed() : explain(error, this.label);
    } finally {
      isOver = true;
      stopTimer();
      this.#calls.delete(call);
    }
  }

  /** Lets the calls in progress end, briefly, and then lets go of what it opened. */
  close(): Promise<void> {
    this.#closing ??= (async () => {
      await endsWithin(CLOSE_GRACE, Promise.allSettled(this.#calls.keys()));
      for (const giveUp of this.#calls.values()) giveUp(this.#closed());
      await this.#source.end();
    })();
    return this.#closing;
  }

  #giveBack(client: PooledClient): void {
    this.#lastHeard.set(client, performance.now());
    client.off("error", ignore);
    client.release();
  }

  #closed(): JobwardenError {
    return new JobwardenError("STORE", `${this.label} is closed`);
  }
}

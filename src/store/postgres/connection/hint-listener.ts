import { endsWithin, exponential, ignore, startTimer, type Undo } from "../../../base/index.js";
import { HINTS, type Hint } from "../../index.js";
import type { PooledClient, PostgresPool } from "../driver.js";
import type { Connections } from "./connections.js";
import { discard } from "./pools.js";

const reconnectDelay = exponential(50, 2000);

interface Subscription {
  channel: string;
  listener(hint: Hint): void;
}

/**
 * Keeps one connection on LISTEN while anyone is subscribed to hints. All stores on a pool share
 * one listener, so that together they cannot exhaust the pool. The connection does not keep the
 * process alive.
 */
export class HintListener {
  static readonly #byPool = new WeakMap<PostgresPool, HintListener>();
  /**
   * The connections of the first store on the pool. `take` still works after that store has closed.
   */
  readonly #connections: Connections;
  readonly #subscriptions = new Set<Subscription>();
  #disconnect: Undo = ignore;
  /**
   * Does nothing while a connect or a LISTEN is in progress, since that will pick up the new
   * channel.
   */
  #onNewChannel = () => this.#connect();
  #failures = 0;

  static forPool(connections: Connections): HintListener {
    const { pool } = connections.pools;
    const listener = HintListener.#byPool.get(pool) ?? new HintListener(connections);
    HintListener.#byPool.set(pool, listener);
    return listener;
  }

  private constructor(connections: Connections) {
    this.#connections = connections;
  }

  listen(channel: string, listener: (hint: Hint) => void): Undo {
    const isNewChannel = !this.#channels().includes(channel);
    const subscription = { channel, listener };
    this.#subscriptions.add(subscription);
    if (isNewChannel) this.#onNewChannel();
    return () => {
      if (!this.#subscriptions.delete(subscription) || this.#subscriptions.size > 0) return;
      this.#disconnect();
      this.#onNewChannel = () => this.#connect();
    };
  }

  #channels(): string[] {
    return [...new Set(Array.from(this.#subscriptions, ({ channel }) => channel))];
  }

  #deliver(channel: string, hint: Hint): void {
    for (const each of this.#subscriptions) if (each.channel === channel) each.listener(hint);
  }

  #connect(): void {
    const { timeout } = this.#connections;
    let client: PooledClient | undefined;
    let isDisconnected = false;
    let stopTimer: Undo = ignore;
    let listenedTo: string[] = [];
    const disconnect = () => {
      if (client && !isDisconnected) discard(client);
      isDisconnected = true;
      stopTimer();
    };
    const reconnect = () => {
      if (isDisconnected) return;
      disconnect();
      this.#onNewChannel = ignore;
      this.#disconnect = startTimer(reconnectDelay(++this.#failures), () => this.#connect(), false);
    };
    // Repeated every `timeout`, since only a query can show that a connection has stopped
    // responding.
    const subscribe = async (taken: PooledClient): Promise<void> => {
      stopTimer();
      this.#onNewChannel = ignore;
      const channels = this.#channels();
      const listening = taken.query(channels.map((channel) => `LISTEN "${channel}"`).join("; "));
      if (!(await endsWithin(timeout, listening))) throw new Error("The connection is silent");
      await listening;
      if (isDisconnected) return;
      const added = channels.filter((channel) => !listenedTo.includes(channel));
      listenedTo = channels;
      const resubscribe = () => void subscribe(taken).catch(reconnect);
      stopTimer = startTimer(timeout, resubscribe, false);
      this.#onNewChannel = resubscribe;
      if (this.#channels().some((channel) => !channels.includes(channel))) resubscribe();
      // Hints may have been missed before the LISTEN, so every kind is delivered once.
      for (const channel of added) for (const hint of HINTS) this.#deliver(channel, hint);
    };
    const begin = async (taken: PooledClient) => {
      if (isDisconnected) return discard(taken);
      client = taken;
      taken.on("error", reconnect);
      taken.on("notification", ({ channel, payload }) => {
        if (HINTS.includes(payload as Hint)) this.#deliver(channel, payload as Hint);
      });
      await subscribe(taken);
      taken.connection?.stream.unref?.();
      this.#failures = 0;
    };
    this.#disconnect = disconnect;
    this.#onNewChannel = ignore;
    this.#connections.take().then(begin).catch(reconnect);
  }
}

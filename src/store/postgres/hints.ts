import { endsWithin, exponential, ignore, startTimer, type Undo } from "../../base/index.js";
import type { Hint } from "../index.js";
import { type Connections, discard } from "./connections.js";
import type { PooledClient } from "./driver.js";

const HINTS: Hint[] = ["ready", "ended", "inbox"];

/** The milliseconds before another hint of the same kind: one for each job behind it, within these bounds. */
const REST = { least: 3, most: 50 };

const reconnectDelay = exponential(50, 2000);

/**
 * Sends hints with NOTIFY. A commit that notifies holds a lock on the whole cluster, so a hint goes in
 * a transaction of its own, which has nothing to flush, and a burst sends only a first and a last.
 */
export class Announcer {
  readonly #connections: Connections;
  readonly #channel: string;
  /** The kinds that were just sent, each with the number of jobs for which it is due again. */
  readonly #resting = new Map<Hint, number>();

  constructor(connections: Connections, channel: string) {
    this.#connections = connections;
    this.#channel = channel;
  }

  announce(hint: Hint, jobs = 1): void {
    if (this.#resting.has(hint)) this.#resting.set(hint, jobs || 1);
    else void this.#send(hint).then(() => this.#rest(hint, jobs));
  }

  /** Whether the caller may send this hint itself, with a call of its own. */
  takeTurn(hint: Hint): boolean {
    if (this.#resting.has(hint)) return false;
    this.#resting.set(hint, 0);
    this.#rest(hint, 1);
    return true;
  }

  /** Sends the hints that are waiting, before the store closes. */
  flush(): void {
    for (const [hint, due] of this.#resting) if (due) void this.#send(hint);
  }

  /** A hint that cannot be sent is dropped: polling finds the work. */
  #send(hint: Hint): Promise<unknown> {
    this.#resting.set(hint, 0);
    return this.#connections
      .use((client) => client.query("SELECT pg_notify($1, $2)", [this.#channel, hint]))
      .catch(ignore);
  }

  #rest(hint: Hint, jobs: number): void {
    const wake = () => {
      const due = this.#resting.get(hint);
      this.#resting.delete(hint);
      if (due) this.announce(hint, due);
    };
    startTimer(Math.min(Math.max(jobs, REST.least), REST.most), wake, false);
  }
}

/** Keeps one connection on LISTEN for as long as anyone wants hints. It does not hold the process open. */
export class Receiver {
  readonly #connections: Connections;
  readonly #channel: string;
  readonly #listeners = new Set<(hint: Hint) => void>();
  #hangUp: Undo = ignore;
  #failures = 0;

  constructor(connections: Connections, channel: string) {
    this.#connections = connections;
    this.#channel = channel;
  }

  listen(listener: (hint: Hint) => void): Undo {
    const own = (hint: Hint) => listener(hint);
    if (this.#listeners.add(own).size === 1) this.#connect();
    return () => {
      if (this.#listeners.delete(own) && this.#listeners.size === 0) this.#hangUp();
    };
  }

  close(): void {
    this.#listeners.clear();
    this.#hangUp();
  }

  #tell(hint: Hint): void {
    for (const listener of this.#listeners) listener(hint);
  }

  #connect(): void {
    const { timeout } = this.#connections;
    let client: PooledClient | undefined;
    let isOver = false;
    let stopTimer: Undo = ignore;
    const hangUp = () => {
      if (client && !isOver) discard(client);
      isOver = true;
      stopTimer();
    };
    const startOver = () => {
      if (isOver) return;
      hangUp();
      this.#hangUp = startTimer(reconnectDelay(++this.#failures), () => this.#connect(), false);
    };
    // Repeated, since only a question can show that a connection has gone silent.
    const subscribe = async (taken: PooledClient) => {
      const listening = taken.query(`LISTEN "${this.#channel}"`);
      if (!(await endsWithin(timeout, listening))) throw new Error("The connection is silent");
      await listening;
      if (!isOver) stopTimer = startTimer(timeout, () => subscribe(taken).catch(startOver), false);
    };
    const begin = async (taken: PooledClient) => {
      if (isOver) return discard(taken);
      client = taken;
      taken.on("error", startOver);
      taken.on("notification", ({ payload }) => {
        if (HINTS.includes(payload as Hint)) this.#tell(payload as Hint);
      });
      await subscribe(taken);
      taken.connection?.stream.unref?.();
      this.#failures = 0;
      // Any of them may have been missed until now.
      for (const hint of HINTS) this.#tell(hint);
    };
    this.#hangUp = hangUp;
    this.#connections.take().then(begin).catch(startOver);
  }
}

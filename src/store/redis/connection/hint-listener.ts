import { ignore, nextMicrotask, startTimer, type Undo } from "../../../base/index.js";
import { HINTS, type Hint } from "../../index.js";
import type { Settings } from "../options.js";
import type { Client, ClientFactory } from "./client-factory.js";
import { ReconnectingClient } from "./reconnecting-client.js";

/**
 * The delay before subscribing again after a failure. It doubles from the minimum to the maximum.
 */
const MIN_RETRY_DELAY = 100;
const MAX_RETRY_DELAY = 5000;

/**
 * Delivers the hints that the scripts publish. It has a connection of its own while anyone is
 * listening.
 */
export class HintListener {
  readonly #settings: Settings;
  readonly #clientFactory: ClientFactory;
  readonly #listeners = new Set<(hint: Hint) => void>();
  readonly #received = new Set<Hint>();
  #connection: ReconnectingClient | undefined;
  #stopTimer: Undo = ignore;
  #retryDelay = MIN_RETRY_DELAY;
  #isClosed = false;

  constructor(settings: Settings, clientFactory: ClientFactory) {
    this.#settings = settings;
    this.#clientFactory = clientFactory;
  }

  listen(listener: (hint: Hint) => void): Undo {
    if (this.#isClosed) return ignore;
    const own = (hint: Hint) => listener(hint);
    this.#listeners.add(own);
    if (!this.#connection) {
      const subscribe = (client: Client) => this.#subscribe(client);
      this.#connection = new ReconnectingClient(
        this.#clientFactory,
        this.#settings.timeout,
        subscribe,
        () => {
          this.#scheduleCheck(this.#retryDelay);
          this.#retryDelay = Math.min(2 * this.#retryDelay, MAX_RETRY_DELAY);
        },
      );
      this.#check();
    }
    return () => {
      if (this.#listeners.delete(own) && this.#listeners.size === 0) this.#disconnect();
    };
  }

  close(): void {
    this.#isClosed = true;
    this.#listeners.clear();
    this.#disconnect();
  }

  #disconnect(): void {
    this.#stopTimer();
    this.#connection?.close();
    this.#connection = undefined;
  }

  get #channel(): string {
    return `{${this.#settings.prefix}}:hints`;
  }

  async #subscribe(client: Client): Promise<void> {
    client.on("message", (_: string, message: string) =>
      this.#receive(HINTS.filter((hint) => message.includes(hint))),
    );
    await client.subscribe(this.#channel);
    this.#retryDelay = MIN_RETRY_DELAY;
    // Hints may have been missed before the subscription, so every kind is delivered once.
    this.#receive(HINTS);
  }

  /**
   * A health check. Subscribing again changes nothing, and shows whether this connection is alive.
   */
  #check(): void {
    this.#scheduleCheck(this.#settings.timeout);
    this.#connection?.use((client) => client.subscribe(this.#channel)).catch(ignore);
  }

  #scheduleCheck(ms: number): void {
    this.#stopTimer();
    this.#stopTimer = startTimer(ms, () => this.#check(), false);
  }

  /** Messages that arrive together are delivered as one hint of each kind. */
  #receive(hints: readonly Hint[]): void {
    if (this.#received.size === 0) nextMicrotask(() => this.#deliver());
    for (const hint of hints) this.#received.add(hint);
  }

  #deliver(): void {
    const hints = [...this.#received];
    this.#received.clear();
    for (const hint of hints) for (const listener of this.#listeners) listener(hint);
  }
}

import { List, type Undo } from "../base/index.js";
import type { Failure } from "./failure.js";
import type { Wait } from "./wait/wait.js";

/**
 * Wraps a message whose reading is tracked: a request whose sender is waiting, or an exit or down
 * signal that carries a failure.
 */
export class Envelope {
  readonly message: unknown;
  isRead = false;
  readonly #failure: Failure | undefined;
  readonly #release: Undo | undefined;

  constructor(message: unknown, failure?: Failure) {
    this.message = message;
    this.#failure = failure;
    this.#release = failure?.hold();
  }

  open(): unknown {
    this.isRead = true;
    this.#failure?.markSeen();
    this.#release?.();
    return this.message;
  }

  /** Discards the message unread. Its failure is then reported, unless it reaches someone else. */
  drop(): void {
    this.#release?.();
  }
}

/** An actor's unread messages, and its pending calls of `receive`. */
export class Mailbox<Message> {
  /** The envelope that the actor took last, until it asks for the next message. */
  current: Envelope | undefined;
  readonly #messages = new List<Message | Envelope>();
  readonly #receivers = new List<Wait<Message>>();
  #isClosed = false;

  get size(): number {
    return this.#messages.size;
  }

  get isReceiving(): boolean {
    return this.#receivers.size > 0;
  }

  put(entry: Message | Envelope): void {
    if (this.#isClosed) {
      if (entry instanceof Envelope) entry.drop();
      return;
    }
    const receiver = this.#receivers.shift();
    if (receiver) receiver.resolve(this.#open(entry));
    else this.#messages.push(entry);
  }

  /**
   * Resolves `wait` with the next message, now or when one arrives. Returns a function that cancels
   * this.
   */
  take(wait: Wait<Message>): Undo {
    if (this.#messages.size > 0) wait.resolve(this.#open(this.#messages.shift() as Message));
    const place = this.#receivers.push(wait);
    return () => place.remove();
  }

  /** Rejects the receivers and drops all messages. Returns how many were lost without anyone being told. */
  close(error: Error): number {
    this.#isClosed = true;
    this.current = undefined;
    let lost = 0;
    while (this.#messages.size > 0) {
      const entry = this.#messages.shift();
      if (entry instanceof Envelope) entry.drop();
      else lost++;
    }
    for (const receiver of this.#receivers.toArray()) receiver.reject(error);
    return lost;
  }

  #open(entry: Message | Envelope): Message {
    if (!(entry instanceof Envelope)) return entry;
    this.current = entry;
    return entry.open() as Message;
  }
}

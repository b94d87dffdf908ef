import {
  callback,
  exited,
  flag,
  ignore,
  isEffect,
  List,
  nextTurn,
  printError,
  readOptions,
  runEffect,
  shouldYield,
  text,
  type Undo,
} from "../base/index.js";
import { ActorCaller } from "./actor-caller.js";
import { currentCaller, runAs } from "./caller.js";
import { Process, type Ref } from "./process.js";
import { Resident } from "./resident.js";
import { IdleWait, type Wait, type WaitOptions, waitFor } from "./wait.js";

/** What an actor that traps exits receives in place of exiting. */
export interface ExitMessage {
  type: "exit";
  /** The link or job that exited, or the actor that called `exit`; undefined for other code. */
  from: Ref | undefined;
  reason: unknown;
}

/** What a monitor delivers. The reason is `"noproc"` if the other had already exited. */
export interface DownMessage {
  type: "down";
  from: Ref;
  reason: unknown;
}

/** An actor as others see it. */
export interface ActorRef<Message = unknown> extends Ref {
  /** Puts a message in its mailbox. One sent to a dead actor is dropped. */
  send(message: Message): void;
  /** Sends the message that `make` builds and waits for its `reply`. Rejects with `EXITED` if the actor dies first. */
  ask<Reply = unknown>(
    make: (reply: (value: Reply) => void) => Message,
    options?: WaitOptions,
  ): Promise<Reply>;
}

/**
 * An actor as its own body sees it. Add `ExitMessage` to `Message` if it traps exits, and
 * `DownMessage` if it monitors.
 */
export interface Self<Message = unknown> extends ActorRef<Message>, AsyncIterable<Message> {
  /** Aborts when the actor exits. */
  readonly signal: AbortSignal;
  /** The next message. Rejects with `EXITED` once the actor has exited, which unwinds its body. */
  receive(options?: WaitOptions): Promise<Message>;
  /** Ties two lives together: when either exits other than normally, so does the other. */
  link(other: Ref): void;
  /** Removes a link. */
  unlink(other: Ref): void;
  /** Delivers one `DownMessage` when `other` exits. Returns its undo. */
  monitor(other: Ref): Undo;
  /** Tells the supervisor that this child, declared with `awaitReady`, has started. */
  ready(): void;
}

/** What an actor does: an async function, or a function that returns an Effect. */
export type ActorBody<Message = unknown> = (self: Self<Message>) => unknown;

/** Options of `spawn`. */
export interface SpawnOptions {
  /** Registers the actor for `whereis`. Default: none. */
  name?: string | undefined;
  /** Turns exit signals into `ExitMessage`s. Default: false. */
  trapExit?: boolean | undefined;
}

/** The checks for `SpawnOptions`. */
export const spawnChecks = { name: text, trapExit: flag };

/** A process with a mailbox and a body. */
export class Actor<Message = unknown> extends Resident implements Self<Message> {
  protected readonly kind = "Actor";
  readonly trapsExits: boolean;
  /** Resolves when the body has returned or thrown, which can be after the actor has exited. */
  readonly unwound: Promise<void>;
  onReady: () => void = ignore;
  readonly #mailbox = new List<Message>();
  readonly #receivers = new List<Wait<Message>>();
  readonly #monitors = new Set<Undo>();
  readonly #controller = new AbortController();
  readonly #caller: ActorCaller = new ActorCaller(this);
  #exiting: { reason: unknown; isCrash: boolean } | undefined;
  #runsEffect = false;

  constructor(body: ActorBody<Message>, options: SpawnOptions) {
    super(options.name);
    this.trapsExits = options.trapExit ?? false;
    this.unwound = runAs(this.#caller, () => this.#live(body));
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get isReceiving(): boolean {
    return this.#receivers.size > 0;
  }

  send(message: Message): void {
    if (this.#exiting) return;
    const receiver = this.#receivers.shift();
    if (receiver) receiver.resolve(message);
    else this.#mailbox.push(message);
  }

  ask<Reply>(
    make: (reply: (value: Reply) => void) => Message,
    options?: WaitOptions,
  ): Promise<Reply> {
    return waitFor<Reply>("ask", options, (wait) => {
      const message = callback<typeof make>(make, "ask: make")((value) => wait.resolve(value));
      this.send(message);
      return this.onDown((reason) => wait.reject(exited(this.label, reason)));
    });
  }

  async receive(options?: WaitOptions): Promise<Message> {
    if (shouldYield()) await new Promise<void>((resume) => nextTurn(resume));
    this.#caller.exitForUnseenFailure();
    this.signal.throwIfAborted();
    return waitFor<Message>(
      "receive",
      options,
      (wait) => {
        if (this.#mailbox.size > 0) wait.resolve(this.#mailbox.shift() as Message);
        const place = this.#receivers.push(wait);
        return () => place.leave();
      },
      IdleWait,
    );
  }

  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return { next: async () => ({ value: await this.receive() }) };
  }

  monitor(other: Ref): Undo {
    const from = Process.of(other, "monitor: other");
    let stop: Undo = ignore;
    const undo = () => {
      this.#monitors.delete(undo);
      stop();
    };
    if (this.#exiting) return ignore;
    this.#monitors.add(undo);
    stop = from.onDown((reason) => {
      undo();
      this.#signal({ type: "down", from, reason });
    });
    return undo;
  }

  ready(): void {
    this.onReady();
  }

  exit(reason: unknown = "normal"): void {
    const caller = currentCaller();
    const from = caller instanceof ActorCaller ? caller.actor : undefined;
    if (this.trapsExits && from !== this) this.#signal({ type: "exit", from, reason });
    else this.die(reason, false);
  }

  kill(): void {
    this.die("killed", false);
    this.terminate("killed");
  }

  override linkedExit(from: Process, reason: unknown): void {
    if (this.trapsExits) this.#signal({ type: "exit", from, reason });
    else if (reason !== "normal") this.die(reason, false);
  }

  /** Exits whether or not it traps: at once or, if its body is an Effect, after the finalizers. */
  die(reason: unknown, isCrash: boolean): void {
    if (this.#exiting) return;
    this.#exiting = { reason, isCrash };
    const error = exited(this.label, reason);
    for (const undo of this.#monitors) undo();
    while (this.#mailbox.size > 0) this.#mailbox.shift();
    for (const receiver of this.#receivers.toArray()) receiver.reject(error);
    this.#caller.actorExited(reason, error);
    this.#controller.abort(error);
    if (!this.#runsEffect) this.terminate(reason, isCrash);
  }

  #signal(message: ExitMessage | DownMessage): void {
    this.send(message as Message);
  }

  async #live(body: ActorBody<Message>): Promise<void> {
    // Whoever spawned it gets to link and monitor before the body can end.
    await undefined;
    try {
      const result = this.#exiting ? undefined : body(this);
      this.#runsEffect = isEffect(result);
      await (isEffect(result) ? runEffect(result, this.signal) : result);
      this.#caller.exitForUnseenFailure();
      this.die("normal", false);
    } catch (error) {
      if (!this.#exiting) this.die(error, true);
      else if (!this.#followsFromExit(error))
        printError(`${this.label} threw after it exited`, error);
    }
    this.terminate(this.#exiting?.reason, this.#exiting?.isCrash);
  }

  #followsFromExit(error: unknown): boolean {
    const { reason } = this.signal;
    return (
      error === reason ||
      error === this.#exiting?.reason ||
      (error instanceof Error && (error.cause === reason || error.name === "AbortError"))
    );
  }
}

/** Starts an actor. Its body begins once the current synchronous code has run. */
export function spawn<Message = unknown>(
  body: ActorBody<Message>,
  options?: SpawnOptions,
): ActorRef<Message> {
  return new Actor(
    callback<typeof body>(body, "spawn: body"),
    readOptions("spawn", options, spawnChecks),
  );
}

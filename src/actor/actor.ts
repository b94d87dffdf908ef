import {
  callback,
  exited,
  flag,
  ignore,
  isEffect,
  JobwardenError,
  limit,
  NativePromise,
  printError,
  readOptions,
  resolveReturned,
  resumeLater,
  shouldYield,
  text,
  type Undo,
} from "../base/index.js";
import { ActorCaller } from "./caller/actor-caller.js";
import { currentCaller, runAs } from "./caller/current-caller.js";
import { CleanupTracker } from "./cleanup-tracker.js";
import type { Failure } from "./failure.js";
import { toProcess } from "./foreign.js";
import { Envelope, Mailbox } from "./mailbox.js";
import { NamedProcess } from "./named-process.js";
import { isNormalExit, type Process, type Ref } from "./process.js";
import type { Blocker } from "./wait/deadlock.js";
import { WAIT_FOR, type WaitOptions, waitFor } from "./wait/wait.js";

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
  /** How many messages are waiting in its mailbox. */
  readonly mailboxSize: number;
  /** Puts a message in its mailbox. One sent to a dead actor is dropped. Throws `FULL` past `maxMailbox`. */
  send(message: Message): void;
  /**
   * Sends the message that `make` builds and waits for its `reply`. Rejects with `EXITED` if the actor dies
   * first, with `DEADLOCK` if the actor is itself waiting for this call, and with `FULL` past `maxMailbox`.
   */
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
  /**
   * Links this actor to `other`: when either exits with any reason but `"normal"`, so does the
   * other.
   */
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
  /**
   * Refuses `send` and `ask` with `FULL` when this many messages are waiting. Exit and down messages are
   * always delivered. Default: no limit.
   */
  maxMailbox?: number | undefined;
}

/** The checks for `SpawnOptions`. */
export const spawnChecks = { name: text, trapExit: flag, maxMailbox: limit(1) };

/** How an actor notifies its supervisor of things other than its exit. */
export interface ActorHooks {
  /** The actor has called `ready`. */
  ready(): void;
  /**
   * The actor has begun to exit. If its body is an Effect, it is not down until the finalizers have
   * run.
   */
  exiting(): void;
  /** Takes an error that the body threw after the actor had exited. */
  report(what: string, error: unknown): void;
}

const UNSUPERVISED: ActorHooks = { ready: ignore, exiting: ignore, report: printError };

/** A process with a mailbox and a body. */
export class Actor<Message = unknown> extends NamedProcess implements Self<Message> {
  protected readonly kind = "Actor";
  readonly trapsExits: boolean;
  /**
   * Counts the actor's body, which can keep running after the exit, and the handlers that the exit
   * has aborted.
   */
  readonly cleanup = new CleanupTracker();
  /** How many messages were still in its mailbox when it exited. */
  lostMessages = 0;
  readonly #hooks: ActorHooks;
  readonly #creatorCleanup = currentCaller()?.cleanup;
  readonly #mailbox = new Mailbox<Message>();
  readonly #maxMailbox: number;
  readonly #monitors = new Set<Undo>();
  readonly #controller = new AbortController();
  readonly #caller: ActorCaller = new ActorCaller(this);
  #exiting: { reason: unknown; error: Error } | undefined;
  #hasReturned = false;
  #runsEffect = false;

  constructor(body: ActorBody<Message>, options: SpawnOptions, hooks = UNSUPERVISED) {
    super(options.name);
    this.trapsExits = options.trapExit ?? false;
    this.#maxMailbox = options.maxMailbox ?? Number.POSITIVE_INFINITY;
    this.#hooks = hooks;
    const bodyEnded = this.cleanup.add();
    this.#caller.returned = runAs(this.#caller, () => this.#runBody(body).then(bodyEnded));
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get mailboxSize(): number {
    return this.#mailbox.size;
  }

  get isReceiving(): boolean {
    return this.#mailbox.isReceiving;
  }

  /** Whether a kill would cancel any job or fan-out of this actor, or reject any of its waits. */
  get hasWork(): boolean {
    return this.#caller.hasWork;
  }

  /** For deadlock checks: the actor's body, until it returns. */
  blockers(): Blocker[] {
    return this.#hasReturned ? [] : [this.#caller];
  }

  send(message: Message): void {
    this.#refuseIfFull();
    this.#mailbox.put(message);
  }

  ask<Reply>(
    make: (reply: (value: Reply) => void) => Message,
    options?: WaitOptions,
  ): Promise<Reply> {
    return waitFor<Reply>("ask", options, (wait) => {
      this.#refuseIfFull();
      const mailbox = this.#mailbox;
      const request = new Envelope(
        callback<typeof make>(make, "ask: make")((value) => wait.resolve(value)),
      );
      // Once the actor has gone on to other messages, the reply may come from anywhere.
      const needsBody = () => !request.isRead || mailbox.current === request;
      wait.dependsOn(() => (needsBody() && !this.isReceiving ? this.blockers() : []));
      if (wait.caller === this.#caller && this.isReceiving)
        this.#caller.receivesWhileWaiting = true;
      mailbox.put(request);
      return this.onDown((reason) => {
        if (reason !== "noproc" && !wait.caller?.failure) this.exitFailure?.markSeen();
        wait.reject(exited(this.label, reason));
      });
    });
  }

  async receive(options?: WaitOptions): Promise<Message> {
    this.#mailbox.current = undefined;
    if (shouldYield()) await new NativePromise<void>((resume) => resumeLater(resume));
    this.#caller.exitForUnseenFailure();
    this.signal.throwIfAborted();
    return waitFor("receive", options, (wait) => this.#mailbox.take(wait), WAIT_FOR.message);
  }

  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return { next: async () => ({ value: await this.receive() }) };
  }

  link(ref: Ref): void {
    const other = toProcess(ref, "link: other");
    if (this.addLink(other)) return;
    if (this.trapsExits) this.linkedExit(other, "noproc", undefined);
    else this.crash("noproc");
  }

  unlink(ref: Ref): void {
    this.removeLink(toProcess(ref, "unlink: other"));
  }

  monitor(other: Ref): Undo {
    const from = toProcess(other, "monitor: other");
    let stop: Undo = ignore;
    const undo = () => {
      this.#monitors.delete(undo);
      stop();
    };
    if (this.#exiting) return ignore;
    this.#monitors.add(undo);
    stop = from.onDown((reason) => {
      undo();
      const failure = reason === "noproc" ? undefined : from.exitFailure;
      this.#deliverSignal({ type: "down", from: from.ref, reason }, failure);
    });
    return undo;
  }

  ready(): void {
    this.#hooks.ready();
  }

  exit(reason: unknown = "normal"): void {
    const caller = currentCaller();
    const from = caller instanceof ActorCaller ? caller.actor : undefined;
    if (this.trapsExits && from !== this) this.#deliverSignal({ type: "exit", from, reason });
    else this.#exitOnRequest(reason);
  }

  kill(): void {
    this.#beginExit("killed");
    this.#caller.fail(exited(this.label, "killed"));
    this.terminate("killed");
  }

  override linkedExit(from: Process, reason: unknown, failure: Failure | undefined): void {
    if (this.trapsExits) this.#deliverSignal({ type: "exit", from: from.ref, reason }, failure);
    else if (failure) this.crash(reason, failure);
    else if (reason !== "normal") this.#exitOnRequest(reason);
  }

  /**
   * Exits with `reason`. Pass `failure` if the cause is another process's crash; without it this is
   * a new crash.
   */
  crash(reason: unknown, failure?: Failure): void {
    if (this.#exiting) return;
    this.setExitFailure(reason, failure);
    this.#beginExit(reason);
  }

  /**
   * Whoever asked for this exit knows about it, but not about the exits that it causes through
   * links. So with links it counts as a crash, and is reported.
   */
  #exitOnRequest(reason: unknown): void {
    if (this.hasLinks && reason !== "killed") this.crash(reason);
    else this.#beginExit(reason);
  }

  /** Exits, even if it traps exits: at once or, if its body is an Effect, after the finalizers. */
  #beginExit(reason: unknown): void {
    if (this.#exiting) return;
    const error = exited(this.label, reason);
    this.#exiting = { reason, error };
    this.cleanup.isExiting = true;
    this.#creatorCleanup?.include(this.cleanup);
    for (const undo of this.#monitors) undo();
    this.lostMessages = this.#mailbox.close(error);
    if (!this.#hasReturned) this.#caller.markExited();
    if (!isNormalExit(reason)) this.#caller.fail(error);
    this.#controller.abort(error);
    this.#hooks.exiting();
    if (!this.#runsEffect) this.terminate(reason);
  }

  #refuseIfFull(): void {
    if (this.mailboxSize < this.#maxMailbox) return;
    const state = `${this.mailboxSize} are waiting and maxMailbox is ${this.#maxMailbox}`;
    throw new JobwardenError("FULL", `${this.label} cannot take another message: ${state}`);
  }

  #deliverSignal(message: ExitMessage | DownMessage, failure?: Failure): void {
    this.#mailbox.put(new Envelope(message, failure));
  }

  async #runBody(body: ActorBody<Message>): Promise<void> {
    // Let the code that spawned it link and monitor before the body can end.
    await undefined;
    try {
      const result = this.#exiting ? undefined : body(this);
      this.#runsEffect = isEffect(result);
      if (this.#runsEffect) this.#caller.returned = undefined;
      await resolveReturned(result, this.signal);
      this.#hasReturned = true;
      this.#caller.exitForUnseenFailure();
      this.#beginExit("normal");
    } catch (error) {
      this.#hasReturned = true;
      if (!this.#exiting) this.crash(error);
      else if (this.#isRealError(error))
        this.#hooks.report(`${this.label} threw after it exited`, error);
    }
    this.#caller.bodyReturned();
    this.terminate(this.#exiting?.reason);
  }

  #isRealError(error: unknown): boolean {
    const reasons = [this.#exiting?.error, this.#caller.failure?.reason];
    return reasons.every(
      (reason) => reason === undefined || this.#caller.isRealError(error, reason),
    );
  }
}

/**
 * Starts an actor. Its body begins once the current synchronous code has run.
 *
 * @example
 * ```ts
 * import { spawn } from "jobwarden";
 *
 * const doubler = spawn<{ n: number; reply(n: number): void }>(async (self) => {
 *   for await (const { n, reply } of self) reply(n * 2);
 * });
 * console.log(await doubler.ask((reply) => ({ n: 21, reply })));
 * ```
 */
export function spawn<Message = unknown>(
  body: ActorBody<Message>,
  options?: SpawnOptions,
): ActorRef<Message> {
  return new Actor(
    callback<typeof body>(body, "spawn: body"),
    readOptions("spawn", options, spawnChecks),
  );
}

import type { Transferable } from "node:worker_threads";
import { type CallerFailure, CallerLink } from "../actor/index.js";
import { ignore, type ListHandle, NativePromise } from "../base/index.js";
import {
  type Attempt,
  AttemptContext,
  type Context,
  type ContextJob,
  NO_INPUT,
  type Remote,
} from "../job/index.js";
import { type CallFields, HAS_BRIDGE, HAS_INPUT, STORES_RESULT } from "./protocol.js";

/** Whoever has a call: the line that it waits in, or a runner. */
export interface CallHolder {
  abortCall(call: Call, reason: unknown): void;
}

let lastDirectCall = 0;

/** One call of an isolated handler, in the parent, from its start until no runner has it. */
export class Call {
  readonly name: string;
  readonly input: unknown;
  readonly ctx: Partial<Context> | undefined;
  readonly promise: Promise<unknown>;
  /** Parts of the input that move with it, after which it cannot be sent again. */
  transfers: readonly Transferable[] | undefined = undefined;
  holder: CallHolder | undefined = undefined;
  place: ListHandle | undefined = undefined;
  ticket = 0;
  /** How many runners have died with it in hand, for no other known cause, before they started it. */
  losses = 0;
  /** Whether its handler has waited for a stored job, which may need a runner too. */
  hasWaited = false;
  aborted: CallerFailure | undefined = undefined;
  readonly #attempt: Attempt | undefined;
  readonly #link: CallerLink = new CallerLink(this);
  /** Whether its promise has been rejected ahead of the handler's end. */
  #isAnswered = false;
  #resolve: (value: unknown) => void = ignore;
  #reject: (error: unknown) => void = ignore;

  constructor(name: string, input: unknown, ctx: Partial<Context> | undefined) {
    this.name = name;
    this.input = input;
    this.ctx = ctx;
    this.#attempt = AttemptContext.findAttempt(ctx);
    this.promise = new NativePromise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  get subject(): ContextJob | undefined {
    return AttemptContext.findJob(this.ctx);
  }

  /** Whether it must be the only call that its runner has. */
  get goesAlone(): boolean {
    return this.transfers !== undefined || this.losses > 0;
  }

  /** Follows its context from now on. If that has aborted already, so does the call. */
  watch(): void {
    // A copy of a context may have a signal of its own.
    const hasOwnSignal = !this.#attempt || !AttemptContext.isOriginal(this.ctx);
    this.#link.connect(this.#attempt, hasOwnSignal ? this.ctx?.signal : undefined);
  }

  toFields(): CallFields {
    const { ticket, name, ctx, input, subject } = this;
    const id = String(ctx?.id ?? `call-${++lastDirectCall}`);
    const attempt = Number(ctx?.attempt ?? 1);
    const flags =
      (input === NO_INPUT ? 0 : HAS_INPUT) |
      (subject?.bridge ? HAS_BRIDGE : 0) |
      (subject?.storesResult ? STORES_RESULT : 0);
    return input === NO_INPUT || input === undefined
      ? [ticket, name, id, attempt, flags]
      : [ticket, name, id, attempt, flags, input];
  }

  runsIn(remote: Remote): void {
    if (this.#attempt) this.#attempt.remote = remote;
  }

  /** Its attempt has failed, or its signal has aborted. */
  cancel(reason: unknown): void {
    if (this.#attempt) this.abort(reason);
    else this.abortNow(reason);
  }

  /** Settles only once the handler has returned or is dead, so that its job keeps its slot and key. */
  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { reason };
    this.holder?.abortCall(this, reason);
  }

  /** Aborts and rejects at once, for a caller whom no attempt has answered. */
  abortNow(reason: unknown): void {
    this.#isAnswered = true;
    this.#reject(reason);
    this.abort(reason);
  }

  /** Leaves its holder. */
  leave(): void {
    this.place?.remove();
    this.place = this.holder = undefined;
  }

  /**
   * Its handler has thrown an error of its own, which takes the place of an abort's reason so that the
   * job's pool can report it. Returns false if nobody is waiting any more.
   */
  throwOwn(error: unknown): boolean {
    this.#reject(error);
    return !this.#isAnswered;
  }

  settle(failed: boolean, result: unknown): void {
    this.leave();
    this.#link.disconnect();
    if (this.#attempt) this.#attempt.remote = undefined;
    if (this.aborted) this.#reject(this.aborted.reason);
    else if (failed) this.#reject(result);
    else this.#resolve(result);
  }
}

import type { Transferable } from "node:worker_threads";
import { type CallerFailure, CallerLink } from "../../actor/index.js";
import { ignore, type List, type ListHandle, NativePromise } from "../../base/index.js";
import {
  type Attempt,
  AttemptContext,
  type Context,
  type ContextJob,
  NO_INPUT,
  type Remote,
} from "../../job/index.js";
import { unpackBatchResults } from "../channel/batch-results.js";
import { encodeDetails } from "../channel/context-details.js";
import { type CallFields, HAS_INPUT, STORES_RESULT } from "../channel/protocol.js";

/** The current owner of a call: the isolate's waiting list, or a runner. */
export interface CallHolder {
  abortCall(call: Call, reason: unknown): void;
}

let lastDirectCallId = 0;

/**
 * The parent's record of one call of an isolated handler, from when it is made until it settles.
 */
export class Call {
  readonly name: string;
  readonly input: unknown;
  readonly ctx: Partial<Context> | undefined;
  readonly promise: Promise<unknown>;
  /**
   * Parts of the input that are moved and not copied. A call that has them can be sent only once.
   */
  transfers: readonly Transferable[] | undefined = undefined;
  /** The call's number within the runner that it was last sent to. */
  sequence = 0;
  /**
   * How many runners have died, with no other known cause, after receiving this call and before
   * starting it.
   */
  losses = 0;
  /** Whether the handler has awaited a stored job, which may need a runner of its own. */
  hasAwaitedJob = false;
  aborted: CallerFailure | undefined = undefined;
  #holder: CallHolder | undefined = undefined;
  #listHandle: ListHandle | undefined = undefined;
  readonly #attempt: Attempt | undefined;
  readonly #link: CallerLink = new CallerLink(this);
  /** Whether the promise was rejected without waiting for the handler to end. */
  #isRejectedEarly = false;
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

  get job(): ContextJob | undefined {
    return AttemptContext.findJob(this.ctx);
  }

  /** Whether the call must be the only one that its runner holds. */
  get isExclusive(): boolean {
    return this.transfers !== undefined || this.losses > 0;
  }

  /** Whether the call is a task's `runMany`. */
  get #isBatch(): boolean {
    const { job } = this;
    return job?.storesResult === true && job.stored?.jobs !== undefined;
  }

  /** Aborts the call when its context aborts, or at once if the context has already aborted. */
  linkToContext(): void {
    // A copy of a context may have a signal of its own.
    const hasOwnSignal = !this.#attempt || !AttemptContext.isOriginal(this.ctx);
    this.#link.connect(this.#attempt, hasOwnSignal ? this.ctx?.signal : undefined);
  }

  toFields(): CallFields {
    const { sequence, name, ctx, input, job } = this;
    const id = String(ctx?.id ?? `call-${++lastDirectCallId}`);
    const attempt = Number(ctx?.attempt ?? 1);
    const flags = (input === NO_INPUT ? 0 : HAS_INPUT) | (job?.storesResult ? STORES_RESULT : 0);
    // A copy of a context may have fields of its own under these names, such as `index`.
    const details = encodeDetails(AttemptContext.findOriginal(ctx) ?? {}, job?.stored);
    return input === NO_INPUT || input === undefined
      ? [sequence, name, id, attempt, flags, details]
      : [sequence, name, id, attempt, flags, details, input];
  }

  /** Records where the attempt runs, for `job.pid` and `job.sendSignal`. */
  setRemote(remote: Remote): void {
    if (this.#attempt) this.#attempt.remote = remote;
  }

  /** Called by the caller link when the call's attempt fails or its signal aborts. */
  cancel(reason: unknown): void {
    if (this.#attempt) this.abort(reason);
    else this.abortAndReject(reason);
  }

  /**
   * Aborts the handler. The call settles only once the handler has returned or its runner has died,
   * so that the job keeps its slot and key until then.
   */
  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { reason };
    this.#holder?.abortCall(this, reason);
  }

  /**
   * Aborts the handler and rejects at once. Used when no failed attempt has already given the
   * caller an error.
   */
  abortAndReject(reason: unknown): void {
    this.#isRejectedEarly = true;
    this.#reject(reason);
    this.abort(reason);
  }

  /** Removes the call from its current holder, and appends it to `list`, which `holder` owns. */
  moveTo(holder: CallHolder, list: List<Call>): void {
    this.#listHandle?.remove();
    this.#holder = holder;
    this.#listHandle = list.push(this);
  }

  /**
   * Rejects with an error that the handler threw. That error replaces any abort reason, so that the
   * job's pool can report it. Returns false if the call was rejected early, in which case no caller
   * gets the error.
   */
  rejectWithHandlerError(error: unknown): boolean {
    this.#reject(error);
    return !this.#isRejectedEarly;
  }

  settle(failed: boolean, result: unknown): void {
    this.#listHandle?.remove();
    this.#listHandle = this.#holder = undefined;
    this.#link.disconnect();
    if (this.#attempt) this.#attempt.remote = undefined;
    if (this.aborted) this.#reject(this.aborted.reason);
    else if (failed) this.#reject(result);
    else this.#resolve(this.#isBatch ? unpackBatchResults(result) : result);
  }
}

import {
  encodeThrown,
  ignore,
  record,
  resultRefused,
  withoutUnstorable,
} from "../../base/index.js";
import {
  Attempt,
  AttemptContext,
  type AttemptHost,
  type Bridge,
  type Context,
  type ContextJob,
  NO_INPUT,
  type Notes,
  type Outcome,
  StoredContext,
} from "../../job/index.js";
import { isPlain } from "../plain.js";
import { type CallFields, HAS_BRIDGE, HAS_INPUT, STORES_RESULT, uncloneable } from "../protocol.js";
import { transfersOf } from "../transfer.js";
import type { Link } from "./link.js";
import type { Requests } from "./requests.js";
import type { Scope } from "./scope.js";

/** What the calls of one runner share. */
export interface Host {
  readonly link: Link;
  readonly requests: Requests;
  readonly scope: Scope;
  /** What the init hook gave. */
  readonly app: unknown;
  find(name: string): (...args: unknown[]) => unknown;
  /** The running call has been answered. */
  callEnded(): void;
}

/** One call inside a runner. It stands in for the job, which is in the parent. */
export class HostedCall implements AttemptHost, ContextJob {
  /** The parent gives up on a handler, by killing the runner. */
  readonly abandonAfter = Number.POSITIVE_INFINITY;
  readonly abandonStepsAfter = 5000;
  readonly storesResult: boolean;
  readonly ticket: number;
  readonly id: string;
  readonly bridge: Bridge | undefined;
  readonly attempt: Attempt;
  readonly #host: Host;
  readonly #name: string;
  readonly #input: unknown;
  #ctx: Context | undefined = undefined;
  #failed = false;
  #result: unknown = undefined;
  /** Whether the result is only the reason for an abort, which the parent knows. */
  #isAbortReason = false;
  #percent = -1;

  constructor(host: Host, [ticket, name, id, attempt, flags, input]: CallFields) {
    this.#host = host;
    this.ticket = ticket;
    this.storesResult = (flags & STORES_RESULT) !== 0;
    this.id = id;
    this.#name = name;
    this.#input = flags & HAS_INPUT ? input : NO_INPUT;
    this.bridge =
      flags & HAS_BRIDGE ? (method, args) => host.requests.ask(ticket, method, args) : undefined;
    this.attempt = new Attempt(this, attempt);
  }

  /** What the init hook gave. */
  get app(): unknown {
    return this.#host.app;
  }

  run(): void {
    const { scope, find } = this.#host;
    const task = this.#name;
    const handler = (...args: unknown[]) => {
      this.#ctx = ctx;
      if (scope.events.hasListeners) scope.events.emit({ type: "start", task, ctx });
      return find(task)(...args);
    };
    const ctx = this.#createContext();
    this.attempt.run(handler, this.#input, ctx, Number.POSITIVE_INFINITY);
  }

  addNotes(fields: Notes): void {
    record(fields, "note: fields");
    try {
      this.#host.link.send(["note", this.ticket, fields]);
    } catch (error) {
      throw uncloneable("A note", error);
    }
  }

  setProgress(percent: number): void {
    // A tight loop can report far faster than the parent reads.
    if (percent !== this.#percent) this.#host.link.send(["progress", this.ticket, percent]);
    this.#percent = percent;
  }

  abort(reason: unknown): void {
    if (!this.attempt.hasEnded) this.#isAbortReason = true;
    this.attempt.abort(reason);
  }

  attemptThrewLate(error: unknown): void {
    this.#isAbortReason = false;
    this.#result = error;
  }

  attemptEnded(failed: boolean, result: unknown): void {
    this.#failed = failed;
    this.#result = result;
  }

  attemptReleased(): void {
    const { scope, link } = this.#host;
    if (this.#ctx && scope.events.hasListeners) {
      const outcome: Outcome<unknown> = this.#failed
        ? { status: "failed", error: this.#result }
        : { status: "finished", value: this.#result };
      scope.events.emit({ type: "finish", task: this.#name, ctx: this.#ctx, outcome });
    }
    link.afterOutput(() => {
      this.#answer();
      this.#host.callEnded();
    });
  }

  /** A runner has one call, so there is nobody to lend its place to. */
  attemptWaits(): void {}

  attemptResumes(resume: () => void): void {
    resume();
  }

  #createContext(): Context {
    const { attempt, bridge, app } = this;
    return bridge
      ? new StoredContext(attempt, this, bridge, app).expose()
      : new AttemptContext(attempt, this).expose();
  }

  #answer(): void {
    const { link } = this.#host;
    const result = this.#result;
    if (this.#failed) {
      return link.send([
        this.#isAbortReason ? "aborted" : "threw",
        this.ticket,
        encodeThrown(result),
      ]);
    }
    try {
      this.#sendResult(result);
    } catch (cause) {
      const error = uncloneable(`The result of "${this.#name}"`, cause);
      if (this.bridge) this.bridge("forbidRetry", []).catch(ignore);
      link.send(["threw", this.ticket, encodeThrown(this.bridge ? resultRefused(error) : error)]);
    }
  }

  /** A clone has no classes, so what a stored job's result leaves out of an instance is left out here. */
  #sendResult(result: unknown): void {
    const send = (value: unknown) =>
      this.#host.link.send(["returned", this.ticket, value], transfersOf(value));
    if (this.storesResult && !isPlain(result)) return send(withoutUnstorable(result));
    try {
      send(result);
    } catch (error) {
      if (!this.bridge) throw error;
      send(withoutUnstorable(result));
    }
  }
}

import { encodeThrown, ignore, resultRefused, withoutUnstorable } from "../../base/index.js";
import {
  Attempt,
  AttemptContext,
  type AttemptHost,
  type Bridge,
  type Context,
  type ContextJob,
  mergeNotes,
  NO_INPUT,
  type Notes,
  type Outcome,
  StoredContext,
  type StoredContextJob,
  type StoredFields,
} from "../../job/index.js";
import { packBatchResults } from "../channel/batch-results.js";
import { decodeDetails } from "../channel/context-details.js";
import { type CallFields, cloneError, HAS_INPUT, STORES_RESULT } from "../channel/protocol.js";
import { isSmallJson } from "../channel/small-json.js";
import { getTransferList } from "../channel/transfer.js";
import type { BridgeClient } from "./bridge-client.js";
import type { ParentChannel } from "./parent-channel.js";
import type { Scope } from "./scope.js";

/** What all calls in a runner share, once its module has loaded. */
export interface LoadedRunner {
  readonly parent: ParentChannel;
  readonly bridgeClient: BridgeClient;
  readonly scope: Scope;
  /** What the init hook returned. */
  readonly app: unknown;
  findExport(name: string): (...args: unknown[]) => unknown;
  /** Called after the running call's outcome has been sent to the parent. */
  onCallEnded(): void;
}

/** One call inside a runner. It hosts the attempt in place of the job, which is in the parent. */
export class RunningCall implements AttemptHost, ContextJob {
  /** A handler is never abandoned here. The parent kills the runner instead. */
  readonly abandonAfter = Number.POSITIVE_INFINITY;
  readonly abandonStepsAfter = 5000;
  readonly storesResult: boolean;
  readonly sequence: number;
  readonly id: string;
  readonly index: number | undefined;
  readonly stored: StoredFields | undefined;
  readonly bridge: Bridge | undefined;
  notes: Readonly<Notes>;
  isFinishing = false;
  readonly #attempts: number;
  readonly attempt: Attempt;
  readonly #runner: LoadedRunner;
  readonly #name: string;
  readonly #input: unknown;
  #ctx: Context | undefined = undefined;
  #failed = false;
  #result: unknown = undefined;
  /** Whether the result is just the abort reason, which the parent already has. */
  #isAbortReason = false;
  #percent = -1;

  constructor(runner: LoadedRunner, fields: CallFields) {
    const [sequence, name, id, attempt, flags, details, input] = fields;
    const { attempts, index, notes, stored } = decodeDetails(details);
    this.#attempts = attempts;
    this.index = index;
    this.notes = notes;
    this.stored = stored;
    this.#runner = runner;
    this.sequence = sequence;
    this.storesResult = (flags & STORES_RESULT) !== 0;
    this.id = id;
    this.#name = name;
    this.#input = flags & HAS_INPUT ? input : NO_INPUT;
    this.bridge = stored
      ? (method, args) => runner.bridgeClient.request(sequence, method, args)
      : undefined;
    this.attempt = new Attempt(this, attempt);
  }

  /** What the init hook returned. */
  get app(): unknown {
    return this.#runner.app;
  }

  run(): void {
    const { scope, findExport } = this.#runner;
    const task = this.#name;
    const handler = (...args: unknown[]) => {
      this.#ctx = ctx;
      scope.lastJob = { id: this.id, task };
      if (scope.events.hasListeners) scope.events.emit({ type: "start", task, ctx });
      return findExport(task)(...args);
    };
    const ctx = this.#createContext();
    this.attempt.run(handler, this.#input, ctx, Number.POSITIVE_INFINITY);
  }

  addNotes(fields: Notes): void {
    const notes = mergeNotes(this.notes, fields);
    try {
      this.#runner.parent.send(["note", this.sequence, fields]);
    } catch (error) {
      throw cloneError("A note", error);
    }
    this.notes = notes;
  }

  setProgress(percent: number): void {
    // A tight loop can report far faster than the parent reads.
    if (percent !== this.#percent) this.#runner.parent.send(["progress", this.sequence, percent]);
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
    const { scope, parent } = this.#runner;
    if (this.#ctx && scope.events.hasListeners) {
      const outcome: Outcome<unknown> = this.#failed
        ? { status: "failed", error: this.#result }
        : { status: "finished", value: this.#result };
      this.isFinishing = true;
      scope.events.emit({ type: "finish", task: this.#name, ctx: this.#ctx, outcome });
      this.isFinishing = false;
    }
    parent.afterOutputFlushed(() => {
      this.#sendOutcome();
      this.#runner.onCallEnded();
    });
  }

  /** A runner runs one call at a time, so there is no slot to lend while the handler waits. */
  attemptWaits(): void {}

  attemptResumes(resume: () => void): void {
    resume();
  }

  #createContext(): Context {
    const { attempt, bridge, app } = this;
    return bridge
      ? new StoredContext(attempt, this as StoredContextJob, this.#attempts, app).expose()
      : new AttemptContext(attempt, this, this.#attempts).expose();
  }

  #sendOutcome(): void {
    const { parent } = this.#runner;
    const result = this.#result;
    if (this.#failed) {
      return parent.send([
        this.#isAbortReason ? "aborted" : "threw",
        this.sequence,
        encodeThrown(result),
      ]);
    }
    try {
      this.#sendResult(this.storesResult && this.stored?.jobs ? packBatchResults(result) : result);
    } catch (cause) {
      const error = cloneError(`The result of "${this.#name}"`, cause);
      if (this.bridge) this.bridge("forbidRetry", []).catch(ignore);
      parent.send([
        "threw",
        this.sequence,
        encodeThrown(this.bridge ? resultRefused(error) : error),
      ]);
    }
  }

  /**
   * Cloning loses an object's class. So the fields that a stored result omits from a class instance
   * must be removed here, before it is sent.
   */
  #sendResult(result: unknown): void {
    const send = (value: unknown) =>
      this.#runner.parent.send(["returned", this.sequence, value], getTransferList(value));
    if (this.storesResult && !isSmallJson(result)) return send(withoutUnstorable(result));
    try {
      send(result);
    } catch (error) {
      if (!this.bridge) throw error;
      send(withoutUnstorable(result));
    }
  }
}

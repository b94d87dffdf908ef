import { type CallerFailure, currentCaller, type Dependent } from "../actor/index.js";
import {
  type Checked,
  cancelled,
  hasCode,
  List,
  onAbort,
  type Place,
  type Undo,
} from "../base/index.js";
import type { Source } from "../pool/index.js";
import { Flow, type Plan } from "./flow.js";
import type { runChecks } from "./options.js";
import { Parcel } from "./parcel.js";
import { DEFAULT_BUFFER } from "./stage.js";
import type { StageError } from "./stage-error.js";
import { Tap } from "./tap.js";

/** The flow of one `run`: from its source to the outputs that its loop has yet to take. */
export class RunFlow extends Flow implements Dependent {
  readonly caller = currentCaller();
  readonly outputs = new List<unknown>();
  /** What the loop is to throw after the last output. */
  failure: { error: unknown } | undefined;
  readonly #options: Checked<typeof runChecks>;
  readonly #tap: Tap;
  /** An array is accepted whole, as a pool does. Other sources may never end. */
  readonly #isArray: boolean;
  #onChange: (() => void) | undefined;
  #limit: number;
  /** Stays set until the loop has taken every output, so that items move in waves, which share their costs. */
  #isFull = false;
  #isAborted = false;
  #adoption: Place | undefined;
  #stopListening: Undo | undefined;

  constructor(plan: Plan, source: Source<unknown>, options: Checked<typeof runChecks>) {
    super(plan, options.ordered ?? true);
    this.#options = options;
    const last = plan.steps.at(-1);
    // Outputs are as large as what the last step holds, so its bound is theirs too.
    this.#limit = last?.kind === "batch" ? 1 : (last?.capacity ?? DEFAULT_BUFFER);
    this.#isArray = Array.isArray(source);
    // When the source fails, the items that it has given still go through.
    this.#tap = new Tap(source, new Parcel(source, this.origin), this.first, (failure) => {
      this.failure ??= failure;
    });
  }

  get room(): number {
    return this.#isFull ? 0 : this.#limit - this.outputs.size;
  }

  /** `onChange` is called when there is an output, and at the end. */
  start(onChange: () => void): void {
    const { caller } = this;
    const { signal } = this.#options;
    this.#onChange = onChange;
    this.wake();
    if (signal?.aborted) return this.cancel(signal.reason);
    if (caller?.failure) return this.callerEnded(caller.failure);
    this.#adoption = caller?.adopt(this);
    this.#stopListening = signal && onAbort(signal, (reason) => this.cancel(reason));
  }

  take(): unknown {
    if (this.#isFull && this.outputs.size === 1) {
      this.#isFull = false;
      this.wake();
    }
    return this.outputs.shift();
  }

  accept(parcel: Parcel): void {
    this.outputs.push(parcel.value);
    this.#isFull = this.outputs.size >= this.#limit;
  }

  failed(parcel: Parcel, error: StageError): void {
    const { onError } = this.#options;
    if (!onError) return this.abort(error);
    const handle = async () => {
      // Not on the stack of whoever ended the job, who may be in the middle of ending others.
      await undefined;
      await onError(error);
      parcel.drop();
    };
    this.waitFor(this.origin.runInAsyncScope(handle), (thrown) => this.#stopFor(thrown));
  }

  /** The loop may be the very one that waits for the stop, so it must not have to take anything. */
  drain(stopped: Error): void {
    this.#limit = Number.POSITIVE_INFINITY;
    this.#isFull = false;
    this.wake();
    if (this.#isArray || this.#tap.isDone) return;
    this.failure ??= { error: stopped };
    this.#tap.close();
  }

  override abort(error: unknown): void {
    if (this.#isAborted) return;
    this.#isAborted = true;
    this.reportFailure();
    this.failure = { error };
    this.#tap.close();
    super.abort(cancelled(error));
  }

  /** Aborts, and drops the outputs too: nobody wants them any more. */
  cancel(reason: unknown): void {
    while (this.outputs.size > 0) this.outputs.shift();
    this.abort(cancelled(reason));
  }

  /** The loop will not get the failure that there is. One that only says it was stopped is no loss. */
  reportFailure(): void {
    const { failure } = this;
    this.failure = undefined;
    if (!failure || hasCode(failure.error, "CANCELLED") || hasCode(failure.error, "STOPPED"))
      return;
    this.report("A run failed, and its loop ended for another reason", failure.error);
  }

  /** The signal is no longer listened to once the work is done, but outputs may still be left. */
  heedSignal(): void {
    const { signal } = this.#options;
    if (signal?.aborted) this.cancel(signal.reason);
  }

  callerEnded(failure: CallerFailure | undefined): void {
    if (failure) this.cancel(failure.reason);
  }

  protected get isInputOver(): boolean {
    return this.#tap.isDone;
  }

  protected feed(): void {
    this.#tap.pour();
    if (this.outputs.size > 0) this.#onChange?.();
  }

  protected override ended(): void {
    this.#adoption?.leave();
    this.#stopListening?.();
    this.#onChange?.();
    super.ended();
  }

  #stopFor(thrown: unknown): void {
    if (this.#isAborted) this.report("The onError of a run threw", thrown);
    this.abort(thrown);
  }
}

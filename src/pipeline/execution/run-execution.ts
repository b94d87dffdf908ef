import { CallerLink, currentCaller, type OwnedWork } from "../../actor/index.js";
import { type Checked, cancelled, copyScope, isCancellation, List } from "../../base/index.js";
import { type ResultProducer, reportMissedFailure, type Source } from "../../job/index.js";
import { Flow, type Plan } from "./execution.js";
import type { runChecks } from "../options.js";
import { Parcel } from "../element.js";
import { PartReader } from "../steps/split-buffer.js";
import { DEFAULT_BUFFER } from "../steps/stage.js";
import type { StageError } from "../stage-error.js";

/** The flow of one `run`: from its source to the outputs that its loop has yet to take. */
export class RunFlow extends Flow implements ResultProducer, OwnedWork {
  readonly caller = currentCaller();
  readonly outputs = new List<unknown>();
  failure: { error: unknown } | undefined;
  readonly #options: Checked<typeof runChecks>;
  readonly #items: PartReader;
  readonly #link: CallerLink = new CallerLink(this);
  readonly #onStart: () => void;
  #onChange: (() => void) | undefined;
  #limit: number;
  /** Stays set until the loop has taken every output, so that items move in waves, which share their costs. */
  #isFull = false;
  #isAborted = false;

  /** `onStart` makes the flow known to its pipeline, when the loop begins. */
  constructor(
    plan: Plan,
    source: Source<unknown>,
    options: Checked<typeof runChecks>,
    onStart: () => void,
  ) {
    super(plan, options.ordered ?? true, false);
    this.#options = options;
    this.#onStart = onStart;
    const last = plan.steps.at(-1);
    // Outputs are as large as what the last step holds, so its bound is theirs too.
    this.#limit = last?.kind === "batch" ? 1 : (last?.capacity ?? DEFAULT_BUFFER);
    // When the source fails, the items that it has given still go through.
    this.#items = new PartReader(source, new Parcel(source, this.origin), this.first, (failure) => {
      this.failure ??= failure;
    });
  }

  get signal(): AbortSignal | undefined {
    return this.#options.signal;
  }

  get hasNext(): boolean {
    return this.outputs.size > 0;
  }

  get room(): number {
    return this.#isFull ? 0 : this.#limit - this.outputs.size;
  }

  start(onChange: () => void): void {
    this.#onStart();
    this.#onChange = onChange;
    this.wake();
    if (this.hasEnded) this.plan.flowEnded(this);
    else if (!this.#isAborted) this.#link.connect(this.caller, this.signal);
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
    const handled = copyScope(this.origin).runInAsyncScope(handle);
    this.waitFor(handled.catch((thrown) => this.#stopFor(thrown)));
  }

  /** The loop may be the very one that waits for the stop, so it must not have to take anything. */
  drain(stopped: Error): void {
    this.#limit = Number.POSITIVE_INFINITY;
    this.#isFull = false;
    this.wake();
    const { source } = this.#items;
    if (source.isCollection || source.isDone) return;
    this.failure ??= { error: stopped };
    this.#items.close(stopped);
  }

  override abort(error: unknown): void {
    if (this.#isAborted) return;
    this.#isAborted = true;
    reportMissedFailure(this);
    this.failure = { error };
    this.#items.close(error);
    super.abort(cancelled(error));
  }

  cancel(reason: unknown): void {
    while (this.outputs.size > 0) this.outputs.shift();
    // A caller that has failed will do nothing about an earlier error.
    if (this.caller?.failure && this.failure && !isCancellation(this.failure.error)) {
      reportMissedFailure(this);
      this.failure = { error: cancelled(reason) };
    }
    this.abort(cancelled(reason));
  }

  protected get isInputOver(): boolean {
    return this.#items.source.isDone;
  }

  protected feed(): void {
    this.#items.source.read();
    if (this.outputs.size > 0) this.#onChange?.();
  }

  protected override ended(): void {
    this.#link.disconnect();
    this.#onChange?.();
    super.ended();
  }

  #stopFor(thrown: unknown): void {
    if (this.#isAborted) this.report("The onError of a run threw", thrown);
    this.abort(thrown);
  }
}

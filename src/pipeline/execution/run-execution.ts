import { CallerLink, currentCaller, type OwnedWork } from "../../actor/index.js";
import { type Checked, cancelled, isCancellation, List, runInScope } from "../../base/index.js";
import {
  type ResultProducer,
  reportMissedFailure,
  type Source,
  type SourceConsumer,
  SourceReader,
} from "../../job/index.js";
import { Element } from "../element.js";
import type { runChecks } from "../options.js";
import type { StageError } from "../stage-error.js";
import { DEFAULT_BUFFER } from "../steps/stage.js";
import { Execution, type ExecutionOwner } from "./execution.js";

/**
 * The execution of one `run`. Items come from its source through `accept`. Outputs come from the last
 * step through `receive`, and wait here until the caller's loop calls `take`.
 */
export class RunExecution extends Execution implements SourceConsumer, ResultProducer, OwnedWork {
  readonly caller = currentCaller();
  /** The error that the loop throws after the last output. */
  failure: { error: unknown } | undefined = undefined;
  private readonly options: Checked<typeof runChecks>;
  private readonly reader: SourceReader;
  private readonly outputs = new List<unknown>();
  private readonly link: CallerLink = new CallerLink(this);
  private readonly onStart: () => void;
  private onChange: (() => void) | undefined = undefined;
  private maxOutputs: number;
  /**
   * Set when `maxOutputs` is reached, and cleared only when the loop has taken every output. Elements
   * then move many at a time, which costs less than moving each alone.
   */
  private isFull = false;
  private isAborted = false;

  /** `onStart` is called when the loop begins. Throws what opening the source throws. */
  constructor(
    owner: ExecutionOwner,
    source: Source<unknown>,
    options: Checked<typeof runChecks>,
    onStart: () => void,
  ) {
    super(owner, { isOrdered: options.ordered ?? true, allowsOverflow: false });
    this.options = options;
    this.onStart = onStart;
    const last = owner.steps.at(-1);
    // Outputs take as much memory as the last step's results, so the same limit applies to them.
    this.maxOutputs = last?.kind === "batch" ? 1 : (last?.capacity ?? DEFAULT_BUFFER);
    this.reader = new SourceReader(source, this.scope, this);
  }

  get signal(): AbortSignal | undefined {
    return this.options.signal;
  }

  get wantsMore(): boolean {
    return this.inlet.demand > 0;
  }

  get demand(): number {
    return this.isFull ? 0 : this.maxOutputs - this.outputs.size;
  }

  get hasNext(): boolean {
    return this.outputs.size > 0;
  }

  start(onChange: () => void): void {
    this.onStart();
    this.onChange = onChange;
    this.wake();
    // A run that was cancelled before its loop began may have ended already.
    if (this.hasEnded) this.owner.executionEnded(this);
    else if (!this.isAborted) this.link.connect(this.caller, this.signal);
  }

  accept(item: unknown): void {
    this.inlet.receive(new Element(item, this.scope));
  }

  /** If the source has failed, the items already read still go through before the loop throws. */
  sourceEnded(failure: { error: unknown } | undefined): void {
    this.wake();
    this.failure ??= failure;
  }

  receive(element: Element): void {
    this.outputs.push(element.value);
    this.isFull = this.outputs.size >= this.maxOutputs;
  }

  take(): unknown {
    if (this.isFull && this.outputs.size === 1) {
      this.isFull = false;
      this.wake();
    }
    return this.outputs.shift();
  }

  elementFailed(element: Element, error: StageError): void {
    const { onError } = this.options;
    if (!onError) return this.abort(error);
    const callOnError = async () => {
      // Wait for a microtask: the code that ended this job may be in the middle of ending others.
      await undefined;
      await onError(error);
      element.drop();
    };
    const handled = runInScope(this.scope, callOnError);
    this.trackCallback(handled.catch((thrown) => this.onErrorThrew(thrown)));
  }

  /** A collection is read to its end. Any other source is closed, and the loop throws `stopped` last. */
  drain(stopped: Error): void {
    // Lift the limit: the loop that would take the outputs may itself be waiting for the stop.
    this.maxOutputs = Number.POSITIVE_INFINITY;
    this.isFull = false;
    this.wake();
    if (this.reader.isCollection || this.reader.isDone) return;
    this.failure ??= { error: stopped };
    this.closeSource(this.reader, stopped);
  }

  /** Closes the source and drops every element. The loop gets the outputs so far, and then `error`. */
  override abort(error: unknown): void {
    if (this.isAborted) return;
    this.isAborted = true;
    reportMissedFailure(this);
    this.failure = { error };
    this.closeSource(this.reader, error);
    super.abort(cancelled(error));
  }

  /** Called when the loop was left, the signal has aborted or the caller has failed. Drops the outputs too. */
  cancel(reason: unknown): void {
    while (this.outputs.size > 0) this.outputs.shift();
    // A caller that has failed will do nothing about an earlier error, so report that error.
    if (this.caller?.failure && this.failure && !isCancellation(this.failure.error)) {
      reportMissedFailure(this);
      this.failure = { error: cancelled(reason) };
    }
    this.abort(cancelled(reason));
  }

  protected get isInputDone(): boolean {
    return this.reader.isDone;
  }

  protected feed(): void {
    this.reader.read();
    if (this.hasNext) this.onChange?.();
  }

  protected override ended(): void {
    this.link.disconnect();
    this.onChange?.();
    super.ended();
  }

  private onErrorThrew(thrown: unknown): void {
    // After an abort the loop throws the earlier error, so this one would be lost.
    if (this.isAborted) this.report("The onError of a run threw", thrown);
    this.abort(thrown);
  }
}

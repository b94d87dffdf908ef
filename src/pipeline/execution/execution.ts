import type { Blocker, IdleWaiters } from "../../actor/index.js";
import { nextMicrotask, reportTo, resumeLater, shouldYield } from "../../base/index.js";
import type { SourceReader, StopReport } from "../../job/index.js";
import { beginHandlersAfter } from "../../pool/index.js";
import { CallScope, type Element, type ElementOwner } from "../element.js";
import type { PipelineOptions } from "../options.js";
import type { StageError } from "../stage-error.js";
import { BatchBuffer, type BatchStep } from "../steps/batch-buffer.js";
import { SplitBuffer } from "../steps/split-buffer.js";
import type { Stage } from "../steps/stage.js";
import { StageBuffer } from "../steps/stage-buffer.js";
import type { BufferOwner, Downstream, StepBuffer } from "../steps/step-buffer.js";

/** What one call of `stage`, `filter`, `split` or `batch` adds to a pipeline. */
export type Step = Stage | BatchStep;

/** What an execution needs of its pipeline. */
export interface ExecutionOwner {
  readonly steps: readonly Step[];
  readonly onError: PipelineOptions["onError"];
  /** Set once the pipeline is stopping. */
  readonly stopReport: StopReport | undefined;
  readonly idleWaiters: IdleWaiters;
  executionEnded(execution: Execution): void;
}

/** How an execution's buffers behave. */
interface ExecutionSettings {
  /** Whether outputs leave in the order of the inputs. */
  readonly isOrdered: boolean;
  /** Whether a keyed stage may take elements beyond its capacity, to get past a busy key. */
  readonly allowsOverflow: boolean;
}

/**
 * Moves one stream of items through a pipeline: those of one `run`, or the pushed ones. It has a buffer
 * for each step, and is itself downstream of the last. Executions share the stages' pools but not their
 * buffers, so a run whose loop has stalled blocks no other.
 *
 * Order is kept at every step instead of being restored at the end. The element that must leave next is
 * then always ahead of the others, so it cannot get stuck behind a buffer that later elements have
 * filled, however many values a `split` makes of them.
 */
export abstract class Execution implements Downstream, BufferOwner, ElementOwner {
  readonly scope: CallScope = new CallScope(this);
  /** In the order of the steps. */
  readonly buffers: StepBuffer[] = [];
  hasEnded = false;
  protected readonly owner: ExecutionOwner;
  /** The calls of a run's `onError` that are in progress, and the sources that are closing. */
  private readonly callbacks = new Set<Blocker>();
  /** How many handlers and callbacks are running. The execution cannot end before they have. */
  private runningUserCode = 0;
  private hasChanged = false;
  private isMoveScheduled = false;

  constructor(owner: ExecutionOwner, { isOrdered, allowsOverflow }: ExecutionSettings) {
    this.owner = owner;
    let keepsOrder = isOrdered;
    // Built from the last step to the first, because each buffer needs the one after it.
    for (const [stepIndex, step] of [...owner.steps.entries()].reverse()) {
      const downstream = this.inlet;
      if (step.kind === "batch") this.buffers.unshift(new BatchBuffer(step, this, downstream));
      else {
        const maxOverflow = allowsOverflow ? step.maxOverflow(stepIndex === 0) : 0;
        const settings = { stepIndex, keepsOrder, maxOverflow };
        const BufferClass = step.kind === "split" ? SplitBuffer : StageBuffer;
        this.buffers.unshift(new BufferClass(step, this, downstream, settings));
        // A keyed stage runs a key's items in their original order, so all earlier stages must keep it.
        keepsOrder ||= step.hasKey;
      }
    }
  }

  /** How many more outputs it wants from the last step. */
  abstract readonly demand: number;
  /** Takes an output of the last step. */
  abstract receive(element: Element): void;
  abstract elementFailed(element: Element, error: StageError): void;
  /** Takes no more input and finishes the elements that it has, because the pipeline is stopping. */
  abstract drain(stopped: Error): void;
  /** Whether the first step has received its last element. */
  protected abstract readonly isInputDone: boolean;
  /** Sends input to the first step while that has demand. */
  protected abstract feed(): void;

  /** Whether it has no work. A run has some until it has ended. */
  get isIdle(): boolean {
    return this.hasEnded;
  }

  /** Drops every element and cancels its item jobs. */
  abort(reason: unknown): void {
    for (const buffer of this.buffers) {
      for (const element of buffer.elements) element.endItemJobs("cancel", reason);
    }
    this.wake();
  }

  /** Moves elements in a microtask, so that all the changes made until then are handled together. */
  wake(): void {
    this.hasChanged = true;
    if (this.isMoveScheduled) return;
    this.isMoveScheduled = true;
    nextMicrotask(this.moveAndBegin);
  }

  userCodeStarted(): void {
    this.runningUserCode++;
  }

  userCodeEnded(): void {
    if (--this.runningUserCode === 0) this.wake();
  }

  closeSource(reader: SourceReader, reason: unknown): void {
    if (!reader.isDone) this.trackCallback(reader.close(reason));
  }

  /** For deadlock checks: the running handlers and callbacks. */
  blockers(): Blocker[] {
    return [...this.buffers.flatMap((buffer) => buffer.blockers()), ...this.callbacks];
  }

  report(what: string, error: unknown): void {
    reportTo(this.owner.onError, what, error, undefined);
  }

  /** Where input goes: the first step's buffer or, if there are no steps, straight to the output. */
  protected get inlet(): Downstream {
    return this.buffers[0] ?? this;
  }

  /** Whether no step has an element, and no user code is running. */
  protected get isEmpty(): boolean {
    return this.runningUserCode === 0 && !this.buffers.some(hasElements);
  }

  /** Keeps the execution from ending until `work` has resolved. `work` must not reject. */
  protected trackCallback(work: Promise<unknown>): void {
    this.userCodeStarted();
    const callback: Blocker = {
      isCallback: true,
      returned: work.then(() => {
        this.callbacks.delete(callback);
        this.userCodeEnded();
      }),
    };
    this.callbacks.add(callback);
  }

  /** Called once, when the input is done, the buffers are empty and no user code is running. */
  protected ended(): void {
    this.owner.executionEnded(this);
  }

  private readonly moveAndBegin = (): void => beginHandlersAfter(this.moveElements);

  /** Moves elements downstream until none can move, and ends the execution if nothing is left. */
  private readonly moveElements = (): void => {
    const { buffers } = this;
    while (this.hasChanged) {
      if (shouldYield()) return resumeLater(this.moveElements);
      this.hasChanged = false;
      // Once the input is done, nothing more can arrive at the first buffer that has elements.
      const upstreamDoneAt = this.isInputDone ? buffers.findIndex(hasElements) : -1;
      // From the last step to the first, so that each can use the space that the next has just freed.
      for (let i = buffers.length - 1; i >= 0; i--) buffers[i]?.sendReady(i === upstreamDoneAt);
      this.feed();
    }
    this.isMoveScheduled = false;
    if (!this.hasEnded && this.isInputDone && this.isEmpty) {
      this.hasEnded = true;
      this.ended();
    }
    this.owner.idleWaiters.wakeIfIdle();
  };
}

function hasElements(buffer: StepBuffer): boolean {
  return buffer.size > 0;
}

import type { Blocker } from "../../actor/index.js";
import { List, runInScope } from "../../base/index.js";
import type { SubmissionObserver } from "../../pool/index.js";
import type { Element } from "../element.js";
import { StageError } from "../stage-error.js";
import type { Stage } from "./stage.js";
import { StageJob } from "./stage-job.js";
import type { BufferOwner, Downstream, StepBuffer } from "./step-buffer.js";

/** The settings of a stage's buffer that depend on the execution and on the other steps. */
export interface BufferSettings {
  /** The index of the stage among the pipeline's steps. */
  readonly stepIndex: number;
  /** Whether elements leave in the order in which they arrived. */
  readonly keepsOrder: boolean;
  readonly maxOverflow: number;
}

/**
 * One execution's buffer at a stage. `receive` submits a job to the stage's pool, `jobEnded` stores the
 * result, and `sendReady` passes it on. An element takes up space here for all that time, but a slot of
 * the pool only while its handler runs.
 */
export class StageBuffer implements StepBuffer, SubmissionObserver {
  protected readonly stage: Stage;
  protected readonly owner: BufferOwner;
  protected readonly downstream: Downstream;
  protected readonly keepsOrder: boolean;
  /** In the order of leaving. An element joins on arrival if order is kept, and otherwise when it is ready. */
  protected readonly outputQueue = new List<Element>();
  /** If order is not kept, the elements that are not ready yet. */
  private readonly unordered = new List<Element>();
  private readonly stepIndex: number;
  private readonly maxOverflow: number;
  /** How many elements are waiting for their first attempt. */
  private unstarted = 0;

  constructor(stage: Stage, owner: BufferOwner, downstream: Downstream, settings: BufferSettings) {
    this.stage = stage;
    this.owner = owner;
    this.downstream = downstream;
    this.keepsOrder = settings.keepsOrder;
    this.stepIndex = settings.stepIndex;
    this.maxOverflow = settings.maxOverflow;
    if (settings.maxOverflow > 0) stage.onSlotChange = () => owner.wake();
  }

  get size(): number {
    return this.outputQueue.size + this.unordered.size;
  }

  get capacity(): number {
    return this.stage.capacity;
  }

  get overflow(): number {
    return Math.max(0, this.size - this.stage.capacity);
  }

  get demand(): number {
    const { size, stage } = this;
    if (size < stage.capacity || this.overflow >= this.maxOverflow) return stage.capacity - size;
    // If a slot is idle, the unstarted elements are all waiting for busy keys. Take one more, whose key
    // may be free.
    return stage.hasIdleSlot && size - this.unstarted < stage.capacity ? 1 : 0;
  }

  get elements(): Element[] {
    return [...this.outputQueue.toArray(), ...this.unordered.toArray()];
  }

  blockers(): Blocker[] {
    return this.stage.pool.scheduler.blockers(this);
  }

  receive(element: Element): void {
    element.isReady = false;
    element.listHandle = (this.keepsOrder ? this.outputQueue : this.unordered).push(element);
    // Entering the call's async context is needed only to create its submission or to run a key function.
    if (element.scope.submissions[this.stepIndex] && !this.stage.hasKey) this.submit(element);
    else runInScope(element.scope, this.submit, this, element);
  }

  attemptStarted(job: StageJob): void {
    this.endFirstWait(job);
    job.element.finalizeBatch();
    this.owner.userCodeStarted();
    this.stage.onSlotChange?.();
  }

  attemptReleased(): void {
    this.owner.userCodeEnded();
    this.stage.onSlotChange?.();
  }

  jobThrottled(): void {
    this.stage.onSlotChange?.();
  }

  jobEnded(job: StageJob): void {
    const { element } = job;
    job.markSeen();
    this.endFirstWait(job);
    // The job was cancelled because its element was dropped.
    if (element.stageJob !== job) return;
    element.stageJob = undefined;
    if (job.isFinished) this.handleResult(element, job.result);
    else this.fail(element, job.error);
  }

  sendReady(): void {
    while (this.outputQueue.first?.isReady && this.downstream.demand > 0) {
      this.downstream.receive(this.outputQueue.shift() as Element);
    }
  }

  /** Applies what the handler returned: a `stage` replaces the value, and a `filter` keeps or drops it. */
  protected handleResult(element: Element, result: unknown): void {
    if (this.stage.kind !== "filter") element.value = result;
    else if (!result) return element.drop();
    this.markReady(element);
  }

  protected markReady(element: Element): void {
    element.isReady = true;
    if (!this.keepsOrder) {
      element.listHandle?.remove();
      element.listHandle = this.outputQueue.push(element);
    }
    this.owner.wake();
  }

  protected fail(element: Element, cause: unknown): void {
    this.owner.elementFailed(element, new StageError(this.stage.name, element.value, cause));
  }

  private submit(element: Element): void {
    const { stage } = this;
    const { submissions } = element.scope;
    const submission = submissions[this.stepIndex] ?? stage.pool.submission(this);
    submissions[this.stepIndex] = submission;
    let job: StageJob;
    try {
      job = new StageJob(stage.pool.scheduler, submission, element);
    } catch (keyError) {
      return this.fail(element, keyError);
    }
    element.stageJob = job;
    this.unstarted++;
    stage.pool.add(job);
    job.isBacklogged = job.isUnstarted && job.state === "waiting";
    if (job.isBacklogged) stage.addBacklogged();
    if (stage.hasKey) job.failIfDeadlocked();
  }

  /** Stops counting a job as unstarted, when its first attempt begins or when it ends without one. */
  private endFirstWait(job: StageJob): void {
    if (!job.isUnstarted) return;
    job.isUnstarted = false;
    this.unstarted--;
    if (job.isBacklogged) this.stage.removeBacklogged();
  }
}

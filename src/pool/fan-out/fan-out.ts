import { type Blocker, CallerLink, type OwnedWork } from "../../actor/index.js";
import { cancelled, List, type ListHandle, nextMicrotask, runInScope } from "../../base/index.js";
import {
  MAX_HELD_BACK,
  type Outcome,
  recordFailedItem,
  reportMissedFailure,
  type Source,
  type SourceConsumer,
  SourceReader,
} from "../../job/index.js";
import { LazyJob } from "../lazy-job.js";
import { refuseKeyDeadlock } from "../limits/key-deadlock.js";
import { PoolJob } from "../pool-job.js";
import { ProgressCounter } from "../progress-counter.js";
import type { Scheduler } from "../scheduler.js";
import type { Submission, SubmissionObserver } from "../submission.js";

class FanOutJob extends PoolJob {
  declare payload: unknown;
  declare index: number;
  /** True if no listener was told of it. Its item can then be exchanged for a later one. */
  isUnannounced = false;
  hasStarted = false;
  wasThrottled = false;
  listHandle: ListHandle | undefined = undefined;
}

class LazyFanOutJob extends LazyJob {
  declare readonly index: number;
  private readonly fanOut: FanOut;

  constructor(fanOut: FanOut, submission: Submission, job: FanOutJob) {
    super(submission, job);
    this.fanOut = fanOut;
  }

  protected create(): PoolJob {
    return this.fanOut.createJob(this.payload, this.index, this.worker !== undefined);
  }

  finished(value: unknown): void {
    this.fanOut.lazyJobFinished(this.index, value);
  }
}

/**
 * Feeds a source to a pool, keeping just one job ready ahead of the workers. The first failure, an
 * abort of its signal or a crash of its caller cancels all its jobs. A subclass decides where the
 * results go.
 */
export abstract class FanOut implements SubmissionObserver, SourceConsumer, OwnedWork {
  /** The error that the caller gets in place of the remaining results. */
  failure: { error: unknown } | undefined = undefined;
  /** True once no job is left, no handler runs and the source is closed. */
  hasEnded = false;
  protected readonly scheduler: Scheduler;
  protected readonly submission: Submission;
  /** How many items there are, if the source is an array. */
  protected readonly knownTotal: number | undefined;
  /** How many items it has made jobs of. */
  protected submitted = 0;
  protected readonly reader: SourceReader;
  private readonly progress: ProgressCounter | undefined;
  private readonly link: CallerLink = new CallerLink(this);
  private readonly jobs = new List<FanOutJob>();
  private roomHandle: ListHandle | undefined = undefined;
  /** An item that has been read, and waits for room in the pool. */
  private pendingItem: { item: unknown } | undefined = undefined;
  /** The one job that is ready and has no worker yet. No more is read until it starts. */
  private nextJob: FanOutJob | undefined = undefined;
  private runningHandlers = 0;
  /** Jobs that have had an attempt and have not ended. Those without a handler are in a backoff. */
  private startedJobs = 0;
  private isClosing = false;
  private isFeeding = false;
  private isAborted = false;

  /** Throws what opening the source throws. */
  constructor(scheduler: Scheduler, submission: Submission, source: Source<unknown>) {
    const { onProgress } = submission.options;
    this.scheduler = scheduler;
    this.submission = submission;
    this.reader = new SourceReader(source, submission.scope, this);
    this.knownTotal = Array.isArray(source) ? source.length : undefined;
    this.progress = onProgress && new ProgressCounter(this.knownTotal, onProgress);
    submission.observer = this;
  }

  /** Whether there is room for the result of one more item. When that becomes true again, call `feed`. */
  protected abstract readonly hasRoomForResult: boolean;
  protected abstract addResult(index: number, value: unknown): void;
  protected abstract ended(): void;

  get wantsMore(): boolean {
    if (this.nextJob || this.pendingItem) return false;
    const { isCollection } = this.reader;
    // A collection is in memory anyway, so a long run of one key in it need not hold up the other keys.
    const heldBack = (isCollection ? this.startedJobs : this.jobs.size) - this.runningHandlers;
    if (heldBack >= MAX_HELD_BACK) return false;
    // During a stop, ignore `readAhead`: the loop that would take the results may itself be waiting
    // for the stop.
    return this.hasRoomForResult || (isCollection && this.scheduler.isDraining);
  }

  accept(item: unknown): void {
    this.pendingItem = { item };
    if (this.hasRoomInPool()) this.submitPendingItem();
  }

  wake(): void {
    this.feed();
  }

  sourceEnded(failure: { error: unknown } | undefined): void {
    if (this.progress && !failure) this.progress.counts.total = this.submitted;
    if (failure) this.sourceFailed(failure.error);
    this.endIfDone();
  }

  report(what: string, error: unknown): void {
    this.scheduler.reporter.reportError(what, error);
  }

  blockers(): Blocker[] {
    return this.runningHandlers === 0 ? [] : this.scheduler.blockers(this);
  }

  /** Called when the signal has aborted or the caller has failed. */
  cancel(reason: unknown): void {
    // A caller that has failed will do nothing about an earlier error.
    if (this.submission.caller?.failure) reportMissedFailure(this);
    this.abort(cancelled(reason));
  }

  /** A stopping pool finishes a collection. Of any other source it finishes the items already submitted. */
  poolIsStopping(): void {
    const { scheduler, reader } = this;
    const isAccepted = reader.isCollection || scheduler.isWithin(this.submission.caller);
    if (isAccepted && scheduler.isDraining) this.feed();
    else if (!reader.isDone || this.pendingItem)
      this.closeSource(scheduler.reporter.stoppedError());
  }

  /**
   * Called before `clear` cancels the waiting jobs. Cancelling one of them ends the fan-out. It must also end if
   * items are waiting and none of them is a job yet.
   */
  poolCleared(reason: unknown): void {
    if (this.jobs.toArray().some(({ state }) => state === "waiting")) return;
    if (this.pendingItem || this.reader.hasItemReady) this.abort(cancelled(reason));
  }

  attemptStarted(job: FanOutJob): void {
    this.runningHandlers++;
    if (!job.hasStarted) this.startedJobs++;
    job.hasStarted = true;
    if (job === this.nextJob) this.nextJob = undefined;
    if (!this.nextJob) this.feed();
  }

  attemptReleased(): void {
    this.runningHandlers--;
    if (this.roomHandle) this.feed();
    else this.endIfDone();
  }

  /** Items of other keys need not wait for this one. */
  jobThrottled(job: FanOutJob): void {
    job.wasThrottled = true;
    if (job !== this.nextJob) return;
    this.nextJob = undefined;
    nextMicrotask(() => this.feed());
  }

  jobEnded(job: FanOutJob): void {
    job.markSeen();
    this.progress?.jobEnded(job);
    if (this.isAborted) return;
    job.listHandle?.remove();
    if (job.hasStarted) this.startedJobs--;
    if (job.isFinished) this.addResult(job.index, job.result);
    else this.itemFailed(job.payload, job.index, job.toOutcome(), job.error);
    if (this.isAborted) return;
    if (job === this.nextJob) this.nextJob = undefined;
    if (!this.nextJob) this.feed();
  }

  /** The ready job gives its item to a lazy job, and takes the next item of the collection. */
  takeLazyJob(job: FanOutJob): LazyJob | undefined {
    const { collection } = this.reader;
    if (job !== this.nextJob || !job.isUnannounced || !collection?.hasNext) return undefined;
    // A job has a position if it has a key, a time or a maker.
    if (job.position || job.attemptsMade > 0 || this.progress) return undefined;
    const hasJobsInBackoff = this.startedJobs > this.runningHandlers;
    if (hasJobsInBackoff || !this.hasRoomForResult) return undefined;
    const lazyJob = new LazyFanOutJob(this, this.submission, job);
    job.index = this.submitted++;
    job.payload = collection.take();
    this.runningHandlers++;
    this.startedJobs++;
    return lazyJob;
  }

  lazyJobFinished(index: number, value: unknown): void {
    this.startedJobs--;
    this.addResult(index, value);
  }

  /** Creates the real job of a lazy one. */
  createJob(item: unknown, index: number, isRunning: boolean): PoolJob {
    const job = new FanOutJob(this.scheduler, this.submission, item);
    job.index = index;
    job.hasStarted = true;
    if (isRunning) job.listHandle = this.jobs.push(job);
    return job;
  }

  protected begin(): void {
    if (this.hasEnded) return;
    const { scheduler, submission } = this;
    scheduler.fanOuts.add(this);
    if (!this.isAborted) this.link.connect(submission.caller, submission.options.signal);
    if (scheduler.reporter.pool.isStopping) this.poolIsStopping();
    this.feed();
  }

  protected feed(): void {
    if (this.isFeeding) return;
    this.isFeeding = true;
    if (this.pendingItem && this.hasRoomInPool()) this.submitPendingItem();
    this.reader.read();
    this.isFeeding = false;
    this.endIfDone();
  }

  /** An item's job has failed or been cancelled, or its key function has thrown. */
  protected itemFailed(
    item: unknown,
    index: number,
    outcome: Outcome<unknown>,
    error: unknown,
  ): void {
    if (outcome.status === "failed") recordFailedItem(error, item, index);
    this.abort(error);
  }

  /** Finishes the items that the source has given, and then fails with its error. */
  protected sourceFailed(error: unknown): void {
    this.failure ??= { error };
  }

  /** Reads no more and cancels every job. The first error is the one that its caller gets. */
  protected abort(error: unknown): void {
    if (!this.isAborted) reportMissedFailure(this);
    this.failure ??= { error };
    this.isAborted = true;
    this.closeSource(error);
    if (this.runningHandlers > 0) this.scheduler.supervisor.materializeJobs(this);
    const jobs = this.jobs.toArray().sort((a, b) => a.index - b.index);
    for (const job of jobs) job.listHandle?.remove();
    const reason = jobs.length > 0 ? cancelled(error) : undefined;
    for (const job of jobs.reverse()) job.cancel(reason);
    this.endIfDone();
  }

  private submitPendingItem(): void {
    const { scheduler, submission } = this;
    const item = this.pendingItem?.item;
    this.pendingItem = undefined;
    let job: FanOutJob;
    try {
      // A key function is the user's code, and belongs in the user's async context.
      job = submission.options.key
        ? runInScope(submission.scope, () => new FanOutJob(scheduler, submission, item))
        : new FanOutJob(scheduler, submission, item);
    } catch (error) {
      return this.itemFailed(item, this.submitted++, { status: "failed", error }, error);
    }
    if (this.isAborted) return;
    try {
      job.index = this.submitted++;
      job.listHandle = this.jobs.push(job);
      job.isUnannounced = !scheduler.reporter.events.hasListeners;
      scheduler.add(job);
      scheduler.reporter.emitEnqueued(job);
      scheduler.dispatch();
      if (job.state !== "waiting") return;
      if (!job.position?.inKeyQueue && !job.wasThrottled) this.nextJob = job;
      if (submission.caller) refuseKeyDeadlock(job, submission.caller);
    } catch (error) {
      this.abort(error);
    }
  }

  private hasRoomInPool(): boolean {
    const { room } = this.scheduler;
    this.roomHandle?.remove();
    this.roomHandle = undefined;
    // Inside a job, one item is always accepted: the backlog may be waiting for that job's own
    // slot.
    if (room.hasRoom || (this.jobs.size === 0 && this.submission.maker)) return true;
    this.roomHandle = room.join({ caller: undefined, wake: () => this.feed() });
    return false;
  }

  private closeSource(error: unknown): void {
    this.failure ??= { error };
    this.pendingItem = undefined;
    if (this.reader.isDone) return this.endIfDone();
    this.isClosing = true;
    void this.reader.close(error).then(() => {
      this.isClosing = false;
      this.endIfDone();
    });
  }

  private endIfDone(): void {
    if (!this.reader.isDone || this.jobs.size > 0 || this.runningHandlers > 0) return;
    if (this.hasEnded || this.isClosing || this.pendingItem) return;
    this.hasEnded = true;
    this.link.disconnect();
    this.roomHandle?.remove();
    this.scheduler.fanOuts.delete(this);
    this.ended();
  }
}

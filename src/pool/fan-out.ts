import { type Blocker, CallerLink, type OwnedWork } from "../actor/index.js";
import { cancelled, copyScope, List, type ListHandle } from "../base/index.js";
import {
  MOST_HELD_BACK,
  reportMissedFailure,
  type Source,
  type SourceConsumer,
  SourceReader,
} from "../job/index.js";
import { ProgressCounter } from "./batch.js";
import { refuseDeadlock } from "./deadlock.js";
import { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import type { BatchObserver, Submission } from "./submission.js";

class ItemJob extends PoolJob {
  index = 0;
  hasStarted = false;
  inBatch: ListHandle | undefined = undefined;
}

/**
 * Feeds a source to a pool, keeping just one job ready ahead of the workers. It owns its jobs as a
 * whole: the first failure, its signal or the crash of its caller cancels them all. A subclass says
 * where the results go.
 */
export abstract class FanOut implements BatchObserver, SourceConsumer, OwnedWork {
  /** What its caller is to be given in place of the remaining results. */
  failure: { error: unknown } | undefined = undefined;
  /** No job is left, no handler runs and the source is closed. */
  hasEnded = false;
  protected readonly scheduler: Scheduler;
  protected readonly submission: Submission;
  /** How many items it has made jobs of. */
  protected submitted = 0;
  private readonly reader: SourceReader;
  private readonly progress: ProgressCounter | undefined;
  private readonly link: CallerLink = new CallerLink(this);
  private readonly jobs = new List<ItemJob>();
  private inLineForRoom: ListHandle | undefined = undefined;
  /** What has been read and is not yet a job, for want of room. */
  private held: { item: unknown } | undefined = undefined;
  private ahead: ItemJob | undefined = undefined;
  private handlers = 0;
  /** Jobs that have had an attempt and have not ended. Those without a handler are in a backoff. */
  private begun = 0;
  private isClosing = false;
  private isFeeding = false;
  private isAborted = false;

  /** Throws what opening the source throws. */
  constructor(scheduler: Scheduler, submission: Submission, source: Source<unknown>) {
    const { onProgress } = submission.terms;
    this.scheduler = scheduler;
    this.submission = submission;
    this.reader = new SourceReader(source, submission, this);
    const total = Array.isArray(source) ? source.length : undefined;
    this.progress = onProgress && new ProgressCounter(total, onProgress);
    submission.observer = this;
  }

  /** Whether there is room for the result of one more item. When that becomes true again, call `feed`. */
  protected abstract readonly hasRoomForResult: boolean;
  protected abstract addResult(index: number, value: unknown): void;
  protected abstract ended(): void;

  get wantsMore(): boolean {
    if (this.ahead || this.held) return false;
    const { isCollection } = this.reader;
    // A collection is in memory anyway, so a long run of one key in it need not hold up the other keys.
    const heldBack = (isCollection ? this.begun : this.jobs.size) - this.handlers;
    if (heldBack >= MOST_HELD_BACK) return false;
    // The loop over a stream may be the very one that waits for the stop.
    return this.hasRoomForResult || (isCollection && this.scheduler.isDraining);
  }

  accept(item: unknown): void {
    this.held = { item };
    if (this.hasRoomInPool()) this.submitHeld();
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
    this.scheduler.report(what, error, undefined);
  }

  blockers(): Blocker[] {
    return this.handlers === 0 ? [] : this.scheduler.blockers(this);
  }

  /** Its signal has aborted or its caller has failed. */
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
    else if (!reader.isDone || this.held) this.closeSource(scheduler.stopped());
  }

  attemptStarted(job: ItemJob): void {
    this.handlers++;
    if (!job.hasStarted) this.begun++;
    job.hasStarted = true;
    if (job === this.ahead) this.ahead = undefined;
    if (!this.ahead) this.feed();
  }

  attemptReleased(): void {
    this.handlers--;
    if (this.inLineForRoom) this.feed();
    else this.endIfDone();
  }

  jobEnded(job: ItemJob): void {
    job.markSeen();
    this.progress?.jobEnded(job);
    if (this.isAborted) return;
    job.inBatch?.remove();
    if (job.hasStarted) this.begun--;
    if (!job.isFinished) return this.abort(job.error);
    this.addResult(job.index, job.result);
    if (job === this.ahead) this.ahead = undefined;
    if (!this.ahead) this.feed();
  }

  protected begin(): void {
    if (this.hasEnded) return;
    const { scheduler, submission } = this;
    scheduler.fanOuts.add(this);
    if (!this.isAborted) this.link.connect(submission.caller, submission.terms.signal);
    if (scheduler.pool.isStopping) this.poolIsStopping();
    this.feed();
  }

  protected feed(): void {
    if (this.isFeeding) return;
    this.isFeeding = true;
    if (this.held && this.hasRoomInPool()) this.submitHeld();
    this.reader.read();
    this.isFeeding = false;
    this.endIfDone();
  }

  /** The items that the source has given still go through, and then its error follows. */
  protected sourceFailed(error: unknown): void {
    this.failure ??= { error };
  }

  /** Reads no more and cancels every job. The first error is the one that its caller gets. */
  protected abort(error: unknown): void {
    if (!this.isAborted) reportMissedFailure(this);
    this.failure ??= { error };
    this.isAborted = true;
    this.closeSource(error);
    const jobs = this.jobs.toArray();
    for (const job of jobs) job.inBatch?.remove();
    const reason = jobs.length > 0 ? cancelled(error) : undefined;
    for (const job of jobs.reverse()) job.cancel(reason);
    this.endIfDone();
  }

  private submitHeld(): void {
    const { scheduler, submission } = this;
    const item = this.held?.item;
    this.held = undefined;
    try {
      // A key function is the user's code, and belongs in the user's async context.
      const job = submission.terms.key
        ? copyScope(submission).runInAsyncScope(() => new ItemJob(scheduler, submission, item))
        : new ItemJob(scheduler, submission, item);
      if (this.isAborted) return;
      job.index = this.submitted++;
      job.inBatch = this.jobs.push(job);
      scheduler.add(job);
      scheduler.announceAdded(job);
      scheduler.dispatch();
      if (job.state !== "waiting") return;
      if (!job.ticket?.inLane) this.ahead = job;
      if (submission.caller) refuseDeadlock(job, submission.caller);
    } catch (error) {
      this.abort(error);
    }
  }

  private hasRoomInPool(): boolean {
    const { room } = this.scheduler;
    this.inLineForRoom?.remove();
    this.inLineForRoom = undefined;
    // Inside a job one item always goes in: the backlog may be waiting for that job's own slot.
    if (room.exists || (this.jobs.size === 0 && this.submission.maker)) return true;
    this.inLineForRoom = room.join({ caller: undefined, wake: () => this.feed() });
    return false;
  }

  private closeSource(error: unknown): void {
    this.failure ??= { error };
    this.held = undefined;
    if (this.reader.isDone) return this.endIfDone();
    this.isClosing = true;
    void this.reader.close(error).then(() => {
      this.isClosing = false;
      this.endIfDone();
    });
  }

  private endIfDone(): void {
    if (!this.reader.isDone || this.jobs.size > 0 || this.handlers > 0) return;
    if (this.hasEnded || this.isClosing || this.held) return;
    this.hasEnded = true;
    this.link.disconnect();
    this.inLineForRoom?.remove();
    this.scheduler.fanOuts.delete(this);
    this.ended();
  }
}

import type { CallerFailure, Dependent } from "../actor/index.js";
import { cancelled, List, onAbort, type Place, type Undo } from "../base/index.js";
import { ProgressCounter } from "./batch.js";
import { refuseDeadlock } from "./deadlock.js";
import { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import { openReader, type Reader, type Source } from "./source.js";
import type { BatchObserver, Submission } from "./submission.js";

/** Where a fan-out's results go. */
export interface Sink {
  /** Whether another item may be read. When that becomes true again, call `feed`. */
  readonly wantsMore: boolean;
  itemRead?(): void;
  result(index: number, value: unknown): void;
  /** Called once, when no job is left, no handler runs and the source is closed. */
  end(failure: { error: unknown } | undefined): void;
}

class ItemJob extends PoolJob {
  index = 0;
  inBatch: Place | undefined = undefined;
}

/**
 * Feeds a source to a pool, keeping just one job ready ahead of the workers. It owns its jobs as a
 * whole: the first failure, its signal or the crash of its caller cancels them all.
 */
export class FanOut implements BatchObserver, Dependent {
  private readonly scheduler: Scheduler;
  private readonly submission: Submission;
  private readonly sink: Sink;
  private readonly reader: Reader<unknown>;
  /** An array is accepted whole, so a stopping pool finishes it. Other sources may never end. */
  private readonly isArray: boolean;
  private readonly progress: ProgressCounter | undefined;
  private readonly jobs = new List<ItemJob>();
  private adoption: Place | undefined;
  private stopWatchingPool: Undo | undefined;
  private stopListening: Undo | undefined;
  private inLineForRoom: Place | undefined;
  /** What has been read and is not yet a job, for want of room. */
  private held: IteratorResult<unknown> | undefined;
  private ahead: ItemJob | undefined;
  private source: "open" | "reading" | "closing" | "done" = "open";
  private failure: { error: unknown } | undefined;
  private read = 0;
  private handlers = 0;
  private isFeeding = false;
  private isAborted = false;
  private hasEnded = false;

  constructor(scheduler: Scheduler, submission: Submission, source: Source<unknown>, sink: Sink) {
    const { onProgress } = submission.terms;
    this.scheduler = scheduler;
    this.submission = submission;
    this.sink = sink;
    this.reader = openReader(source);
    this.isArray = Array.isArray(source);
    const total = Array.isArray(source) ? source.length : undefined;
    this.progress = onProgress && new ProgressCounter(total, onProgress);
    submission.observer = this;
  }

  start(): void {
    const { caller, terms } = this.submission;
    if (terms.signal?.aborted) return this.abort(cancelled(terms.signal.reason));
    if (caller?.failure) return this.callerEnded(caller.failure);
    this.adoption = caller?.adopt(this);
    this.stopListening =
      terms.signal && onAbort(terms.signal, (reason) => this.abort(cancelled(reason)));
    // A source that has gone quiet must not outlast the pool.
    this.stopWatchingPool = this.scheduler.pool.onDown(() => {
      if (this.source !== "done") this.closeWith(this.scheduler.stopped());
    });
    this.feed();
  }

  feed(): void {
    if (this.isFeeding) return;
    this.isFeeding = true;
    try {
      // An iterator or a key function is the user's code, and belongs in the user's async context.
      if (this.isArray && !this.submission.terms.key) this.readWhileWanted();
      else this.submission.runInAsyncScope(this.readWhileWanted, this);
    } catch (error) {
      this.abort(error);
    }
    this.isFeeding = false;
    this.endIfDone();
  }

  /** Reads no more and cancels every job. The first error is the one that the sink gets. */
  abort(error: unknown): void {
    if (this.hasEnded) return;
    if (!this.isAborted) this.failure = { error };
    this.isAborted = true;
    this.closeWith(error);
    const jobs = this.jobs.toArray();
    for (const job of jobs) job.inBatch?.leave();
    const reason = jobs.length > 0 ? cancelled(error) : undefined;
    for (const job of jobs.reverse()) job.cancel(reason);
    this.endIfDone();
  }

  callerEnded(failure: CallerFailure | undefined): void {
    if (failure) this.abort(cancelled(failure.reason));
  }

  attemptStarted(job: ItemJob): void {
    this.handlers++;
    if (job !== this.ahead) return;
    this.ahead = undefined;
    this.feed();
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
    job.inBatch?.leave();
    if (!job.isFinished) return this.abort(job.error);
    this.sink.result(job.index, job.result);
    if (job === this.ahead) this.ahead = undefined;
    if (!this.ahead) this.feed();
  }

  private readWhileWanted(): void {
    while (this.source === "open" && !this.ahead && this.sink.wantsMore) {
      if (!this.held?.done && !this.poolTakesMore()) return;
      const next = this.held ?? this.reader.next();
      this.held = undefined;
      if (next instanceof Promise) this.await(next);
      else if (this.source !== "open") return;
      else if (next.done) this.reachedEnd();
      else if (this.hasRoom()) this.submit(next.value);
      else {
        this.held = next;
        return;
      }
    }
  }

  private await(next: Promise<IteratorResult<unknown>>): void {
    if (this.source === "open") this.source = "reading";
    const arrived = (result: IteratorResult<unknown>) => {
      if (this.source !== "reading") return;
      this.source = "open";
      this.held = result;
      this.feed();
    };
    const broke = (error: unknown) => {
      if (this.source !== "reading") return;
      this.source = "done";
      this.abort(error);
    };
    next.then(arrived, broke);
  }

  private reachedEnd(): void {
    this.source = "done";
    if (this.progress) this.progress.counts.total = this.read;
  }

  private submit(value: unknown): void {
    const { caller } = this.submission;
    const job = new ItemJob(this.scheduler, this.submission, value);
    job.index = this.read++;
    job.inBatch = this.jobs.push(job);
    this.sink.itemRead?.();
    this.scheduler.add(job);
    this.scheduler.announceAdded(job);
    this.scheduler.dispatch();
    if (job.state !== "waiting") return;
    if (!job.ticket?.inLane) this.ahead = job;
    if (caller) refuseDeadlock(job, caller);
  }

  /** A stopping pool finishes the items already submitted, and the sink then gets `STOPPED`. */
  private poolTakesMore(): boolean {
    const scheduler = this.scheduler;
    if (!scheduler.pool.isStopping || scheduler.isWithin(this.submission.caller)) return true;
    if (this.isArray && scheduler.isDraining) return true;
    this.closeWith(scheduler.stopped());
    return false;
  }

  private hasRoom(): boolean {
    const { room } = this.scheduler;
    this.inLineForRoom?.leave();
    this.inLineForRoom = undefined;
    // Inside a job one item always goes in: the backlog may be waiting for that job's own slot.
    if (room.exists || (this.jobs.size === 0 && this.submission.maker)) return true;
    this.inLineForRoom = room.join({ caller: undefined, wake: () => this.feed() });
    return false;
  }

  private closeWith(error: unknown): void {
    this.failure ??= { error };
    if (this.source === "closing" || this.source === "done") return;
    this.source = "closing";
    this.reader
      .close()
      .catch((thrown) => this.scheduler.report("Closing a source threw", thrown, undefined))
      .finally(() => {
        this.source = "done";
        this.endIfDone();
      });
  }

  private endIfDone(): void {
    if (this.source !== "done" || this.jobs.size > 0 || this.handlers > 0) return;
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.adoption?.leave();
    this.inLineForRoom?.leave();
    this.stopListening?.();
    this.stopWatchingPool?.();
    this.sink.end(this.failure);
  }
}

import type { Blocker, Caller, CleanupTracker } from "../actor/index.js";
import { exited, type ListHandle, now, type TimerHandle } from "../base/index.js";
import {
  type Attempt,
  JobActor,
  type JobEvent,
  JobProxy,
  type ProxiedJob,
  type Remote,
} from "../job/index.js";
import type { KeyQueue } from "./backlog/key-queue.js";
import type { Queueable } from "./backlog/run-queue.js";
import type { PoolReporter } from "./reporter.js";
import type { Submission } from "./submission.js";

/** What a job needs of its pool. The scheduler provides it. */
export interface JobOwner {
  readonly reporter: PoolReporter;
  readonly supervisor: { restartOrFail(job: PoolJob, error: unknown): void };
  readonly backlog: { findKeyQueue(job: PoolJob): KeyQueue<PoolJob> | undefined };
  /** Throws `DEADLOCK` if `job` can never get its key while `waiter` waits for it. */
  refuseDeadlock(job: PoolJob, waiter: Caller): void;
  jobEnded(job: PoolJob, wasRunning: boolean): void;
}

/** A job's entries in the backlog, other than in the run queue. Only a job with a key, a time or a maker has any. */
export interface QueuePosition {
  key?: string;
  keyQueue?: KeyQueue<PoolJob>;
  /** Set while it waits for its key. */
  inKeyQueue?: ListHandle | undefined;
  inChildIndex?: ListHandle | undefined;
  delay?: TimerHandle | undefined;
  expiry?: TimerHandle | undefined;
  /** For deadlock checks: jobs that this one or a descendant awaits, and that did not have their key yet. */
  awaitedKeyedJobs?: Set<PoolJob> | undefined;
}

/** The job actor as a pool runs it. It is transient: the supervisor restarts it while it has attempts left. */
export class PoolJob extends JobActor implements ProxiedJob, Queueable {
  readonly owner: JobOwner;
  /** Dropped when the job ends, so that its handle retains neither the handler nor its async context. */
  submission: Submission | undefined;
  /** How many attempts it has spent or begun. */
  attemptsMade = 0;
  /** How often a `RetryAfterError` has postponed it. */
  postponements = 0;
  /** The position of its item in a batch or a fan-out. */
  index: number | undefined = undefined;
  /** Its index in the run queue, or -1 unless it is ready to start. */
  queueIndex = -1;
  position: QueuePosition | undefined = undefined;
  private lazyProxy: JobProxy | undefined = undefined;

  /** Throws what the submission's key function throws. */
  constructor(owner: JobOwner, submission: Submission, payload: unknown) {
    super(payload);
    this.owner = owner;
    this.submission = submission;
    const key = submission.options.key?.(payload);
    if (key !== undefined) this.position = { key };
  }

  /** Created when the first caller, signal or worker is tied to the job. */
  get proxy(): JobProxy {
    this.lazyProxy ??= new JobProxy(this);
    return this.lazyProxy;
  }

  get priority(): number {
    return this.submission?.options.priority ?? 0;
  }

  get key(): string | undefined {
    return this.position?.key;
  }

  /** The running attempt that may lend its slot to this job. */
  get maker(): Attempt | undefined {
    return this.submission?.maker;
  }

  /** Counts its handler while that runs on after an abort, so that its owner's restart can wait for it. */
  get cleanup(): CleanupTracker | undefined {
    return this.submission?.cleanup;
  }

  /** Whether it is still in the delay that it was submitted with. */
  get isNotDue(): boolean {
    return (
      this.attemptsMade === 0 && (this.submission?.options.due ?? Number.NEGATIVE_INFINITY) > now()
    );
  }

  /** Whether it has a key and does not hold it yet. */
  get needsKey(): boolean {
    const { position } = this;
    return position?.key !== undefined && !this.isDown && !position.keyQueue?.holds(this);
  }

  /** Whether anyone is waiting for it now, directly or through `map` or `stream`. */
  get isWaitedFor(): boolean {
    return this.submission?.isFanOut === true || this.awaiter !== undefined;
  }

  override get startsIn(): number {
    const due = this.position?.delay?.due;
    return due === undefined ? 0 : Math.max(0, due - now());
  }

  override get remote(): Remote | undefined {
    return this.lazyProxy?.attempt?.remote;
  }

  override get hasListeners(): boolean {
    return super.hasListeners || this.owner.reporter.events.hasListeners;
  }

  override emit(event: JobEvent): void {
    this.owner.reporter.emit(this, event);
    super.emit(event);
  }

  override refuseDeadlock(waiter: Caller): void {
    this.owner.refuseDeadlock(this, waiter);
  }

  override blockers(): Blocker[] {
    const attempt = this.lazyProxy?.attempt;
    return attempt ? [attempt] : [];
  }

  attemptFailed(error: unknown): void {
    if (!this.isDown) this.owner.supervisor.restartOrFail(this, error);
  }

  report(what: string, error: unknown): void {
    this.owner.reporter.reportError(what, error, this);
  }

  protected crashed(reason: unknown): void {
    const error = exited(this.label, reason);
    if (this.proxy.abortAttempt(error)) return;
    // A crash costs an attempt even while the job is waiting.
    this.attemptsMade++;
    this.attemptFailed(error);
  }

  protected ended(wasRunning: boolean): void {
    const observer = this.submission?.observer;
    this.owner.jobEnded(this, wasRunning);
    this.submission = undefined;
    this.lazyProxy?.jobEnded();
    this.lazyProxy = undefined;
    observer?.jobEnded(this);
  }
}

import type { Blocker, Caller } from "../actor/index.js";
import { exited, now } from "../base/index.js";
import { JobActor, type JobEvent, type Remote } from "../job/index.js";
import { JobProxy, type ProxiedJob } from "../job/proxy.js";
import type { QueuePosition } from "./backlog/backlog.js";
import type { Queueable } from "./backlog/run-queue.js";
import { refuseKeyDeadlock } from "./limits/key-deadlock.js";
import type { Scheduler } from "./scheduler.js";
import type { Submission } from "./submission.js";

/** The job actor as a pool runs it: transient, with one restart for each attempt that it has left. */
export class PoolJob extends JobActor implements ProxiedJob, Queueable {
  readonly scheduler: Scheduler;
  /** Dropped at the end, so that a handle retains neither the handler nor its async context. */
  submission: Submission | undefined;
  /** How many attempts it has spent or begun. */
  attempts = 0;
  /** Its place in the run queue, while it is ready to start. */
  queueIndex = -1;
  /** Its key, deadlines and other places, if it has any. */
  position: QueuePosition | undefined = undefined;

  private madeProxy: JobProxy | undefined = undefined;

  /** Throws what the submission's key function throws. */
  constructor(scheduler: Scheduler, submission: Submission, payload: unknown) {
    super(payload);
    this.scheduler = scheduler;
    this.submission = submission;
    const key = submission.options.key?.(payload);
    if (key !== undefined) this.position = { key };
  }

  /** Made when the first caller, signal or worker is tied to the job. */
  get proxy(): JobProxy {
    this.madeProxy ??= new JobProxy(this);
    return this.madeProxy;
  }

  get priority(): number {
    return this.submission?.options.priority ?? 0;
  }

  /** Whether it has a key and is yet to get its turn at it. */
  get needsKey(): boolean {
    const { position: ticket } = this;
    return ticket?.key !== undefined && !this.isDown && !ticket.lane?.holds(this);
  }

  /** Whether anyone is waiting for it now, directly or through `map` or `stream`. */
  get isWaitedFor(): boolean {
    return this.submission?.isFanOut === true || this.awaiter !== undefined;
  }

  override get startsIn(): number {
    const due = this.position?.delayed?.due;
    return due === undefined ? 0 : Math.max(0, due - now());
  }

  override get remote(): Remote | undefined {
    return this.madeProxy?.attempt?.remote;
  }

  override get hasListeners(): boolean {
    return super.hasListeners || this.scheduler.events.hasListeners;
  }

  override emit(event: JobEvent): void {
    this.scheduler.emit(this, event);
    super.emit(event);
  }

  override refuseDeadlock(waiter: Caller): void {
    refuseKeyDeadlock(this, waiter);
  }

  override blockers(): Blocker[] {
    const attempt = this.madeProxy?.attempt;
    return attempt ? [attempt] : [];
  }

  attemptFailed(error: unknown): void {
    if (!this.isDown) this.scheduler.retryOrFail(this, error);
  }

  report(what: string, error: unknown): void {
    this.scheduler.report(what, error, this);
  }

  protected crashed(reason: unknown): void {
    const error = exited(this.label, reason);
    if (this.proxy.abortAttempt(error)) return;
    this.attempts++;
    this.attemptFailed(error);
  }

  protected ended(wasRunning: boolean): void {
    const observer = this.submission?.observer;
    this.scheduler.jobEnded(this, wasRunning);
    this.submission = undefined;
    this.madeProxy?.jobEnded();
    this.madeProxy = undefined;
    observer?.jobEnded(this);
  }
}

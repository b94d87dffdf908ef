import { type Blocker, type Caller, CleanupTracker, IdleWaiters } from "../actor/index.js";
import {
  type Checked,
  holdProcess,
  JobwardenError,
  nextMicrotask,
  type RetryAfterError,
  releaseProcess,
} from "../base/index.js";
import type { SlotReleaseCause } from "../job/index.js";
import type { PoolStats } from "./api.js";
import { Backlog } from "./backlog/backlog.js";
import type { LazyJobSource } from "./lazy-job.js";
import { refuseKeyDeadlock } from "./limits/key-deadlock.js";
import { findHolders, PoolSlots } from "./limits/pool-slots.js";
import { RoomQueue } from "./limits/room-queue.js";
import { Throttle } from "./limits/throttle.js";
import type { poolChecks } from "./options.js";
import type { JobOwner, PoolJob } from "./pool-job.js";
import { type PoolIdentity, PoolReporter } from "./reporter.js";
import {
  type SubmissionObserver,
  type SubmissionSettings,
  toSubmissionSettings,
} from "./submission.js";
import { PoolSupervisor, type SupervisorOwner } from "./supervisor.js";
import type { Worker } from "./worker.js";

/** Moves a pool's jobs from the backlog to the supervisor's workers, within the pool's limits. */
export class Scheduler implements JobOwner, SupervisorOwner {
  readonly reporter: PoolReporter;
  readonly backlog: Backlog;
  readonly supervisor: PoolSupervisor = new PoolSupervisor(this);
  readonly slots: PoolSlots;
  readonly settings: SubmissionSettings;
  /** Set if the pool has a rate, or has had a hold. */
  throttle: Throttle | undefined;
  /** The unfinished jobs that have a `unique` name. */
  readonly uniqueJobs = new Map<string, PoolJob>();
  readonly room = new RoomQueue(() => this.vacancies());
  readonly abandonAfter: number;
  /** Counts the aborted handlers that have not returned. */
  readonly cleanup = new CleanupTracker();
  /** Woken when no job is left and no handler runs. */
  readonly idleWaiters = new IdleWaiters(() => this.unfinished === 0 && this.slots.taken === 0);
  /** The `map` and `stream` calls that are under way. */
  readonly fanOuts = new Set<{ poolIsStopping(): void; poolCleared(reason: unknown): void }>();
  isPaused = false;
  /** True while a stopping pool is still finishing the work that it has accepted. */
  isDraining = false;
  private readonly maxWaiting: number;
  /** Jobs that have not ended. */
  private unfinished = 0;
  private running = 0;
  private isDispatchScheduled = false;

  constructor(pool: PoolIdentity, options: Checked<typeof poolChecks>) {
    const dispatch = () => this.dispatch();
    this.reporter = new PoolReporter(pool, options.onError);
    this.backlog = new Backlog(options.keyConcurrency ?? 1, dispatch);
    this.slots = new PoolSlots(options.size ?? 10, this.backlog.children, () =>
      this.dispatchSoon(),
    );
    this.settings = toSubmissionSettings(options);
    this.throttle = (options.rate ?? options.keyRate) && new Throttle(options, dispatch);
    this.abandonAfter = options.abandonAfter ?? 5000;
    this.maxWaiting = options.maxWaiting ?? Number.POSITIVE_INFINITY;
  }

  /** Adds a job to the backlog. It starts with the next `dispatch`. */
  add(job: PoolJob): void {
    const options = job.submission?.options;
    if (this.unfinished++ === 0) holdProcess();
    this.backlog.add(job, options?.due, options?.expires);
  }

  /** Starts every job that can start, and wakes those who wait for room or for the pool to be idle. */
  dispatch(): void {
    const { backlog, slots, throttle } = this;
    slots.resumeWaiting();
    while (!this.isPaused) {
      const loan = slots.free > 0 ? undefined : slots.findLoan();
      const job = slots.free > 0 ? backlog.first : loan?.job;
      if (!job || throttle?.isOpen() === false) break;
      if (throttle && this.delayForKey(job, throttle)) continue;
      if (!backlog.take(job)) continue;
      throttle?.reserve(job.key);
      this.running++;
      slots.take(this.supervisor.assign(job), loan?.lender);
    }
    if (this.room.hasWaiters) this.wakeRoomWaiters();
    this.idleWaiters.wakeIfIdle();
  }

  /** Dispatches after the current synchronous code, which may be ending many more jobs. */
  dispatchSoon(): void {
    if (this.isDispatchScheduled) return;
    this.isDispatchScheduled = true;
    nextMicrotask(() => {
      this.isDispatchScheduled = false;
      this.dispatch();
    });
  }

  requeue(job: PoolJob, delay: number): void {
    if (job.state === "running") this.running--;
    job.state = "waiting";
    this.reporter.totals.retried++;
    this.backlog.requeue(job, delay);
    this.dispatchSoon();
  }

  hold(error: RetryAfterError, key: string | undefined): void {
    this.throttle ??= new Throttle({}, () => this.dispatch());
    this.throttle.hold(error, key);
  }

  unassign(job: PoolJob): void {
    this.running--;
    job.state = "waiting";
    const hasNeverStarted = --job.attemptsMade + job.postponements === 0;
    this.backlog.add(job, undefined, hasNeverStarted ? job.submission?.options.expires : undefined);
  }

  jobEnded(job: PoolJob, wasRunning: boolean): void {
    const { totals } = this.reporter;
    if (job.isFinished) totals.finished++;
    else totals[job.state === "failed" ? "failed" : "cancelled"]++;
    if (--this.unfinished === 0) releaseProcess();
    // A running job keeps its slot and key until `workerReleased`.
    if (wasRunning) this.running--;
    else {
      this.backlog.remove(job);
      this.dispatchSoon();
    }
  }

  lazyJobFinished(): void {
    this.reporter.totals.finished++;
    this.running--;
    if (--this.unfinished === 0) releaseProcess();
  }

  /** Frees the slot, key and worker of a job whose handler has returned or been abandoned. */
  workerReleased(worker: Worker, job: PoolJob | undefined, cause: SlotReleaseCause): void {
    if (job) this.backlog.handlerReleased(job);
    if (cause === "returned" && this.tryLazyJob(worker)) return;
    this.slots.release(worker);
    this.supervisor.markIdle(worker);
    if (cause === "returned") return this.supervisor.dispatchAndBegin();
    if (job && cause === "abandoned") {
      this.reporter.totals.abandoned++;
      this.reporter.emit(job, { type: "abandoned" });
    }
    this.dispatchSoon();
  }

  stats(): PoolStats {
    return {
      size: this.slots.size,
      paused: this.isPaused,
      waiting: this.waiting,
      delayed: this.backlog.delayedCount,
      running: this.running,
      ...this.reporter.totals,
    };
  }

  /** The running handlers: all, or those of one fan-out. */
  blockers(batch?: SubmissionObserver): Blocker[] {
    const workers = this.supervisor.allWorkers.filter(
      ({ observer }) => !batch || observer === batch,
    );
    return workers.flatMap(({ attempt }) => attempt ?? []);
  }

  /** Whether `caller` is an attempt of this pool, or descends from one. */
  isWithin(caller: Caller | undefined): boolean {
    for (const { slots } of findHolders(caller)) if (slots === this.slots) return true;
    return false;
  }

  /** Throws `STOPPED` if the pool is stopping. Its own jobs may still submit, so that they can finish. */
  refuseIfStopping(caller: Caller | undefined): void {
    const { reporter } = this;
    if (reporter.pool.isStopping && !this.isWithin(caller)) throw reporter.stoppedError();
  }

  /** Throws `FULL` if taking all these jobs would leave more than `maxWaiting` waiting. */
  refuseIfFull(jobs: readonly PoolJob[]): void {
    const excess = this.waiting + jobs.length - this.maxWaiting;
    if (excess <= 0) return;
    const isDelayed = jobs[0]?.submission?.options.due !== undefined;
    const allowance = (key: string) => this.throttle?.keyAllowance(key) ?? Number.POSITIVE_INFINITY;
    const startable = isDelayed
      ? 0
      : Math.min(this.startable, this.backlog.countUnblocked(jobs, allowance));
    if (Math.min(excess, jobs.length) <= startable) return;
    const state = `it has ${this.waiting} waiting, and maxWaiting is ${this.maxWaiting}. Await room() first`;
    const { label } = this.reporter.pool;
    throw new JobwardenError("FULL", `${label} cannot take ${jobs.length} more: ${state}`);
  }

  refuseDeadlock(job: PoolJob, waiter: Caller): void {
    refuseKeyDeadlock(job, waiter);
  }

  /** Cancels jobs with `STOPPED`. Those that nobody awaits are counted in the stop's report. */
  cancelForStop(jobs: readonly PoolJob[]): void {
    const stopped = this.reporter.stoppedError();
    for (const job of jobs) if (job.cancel(stopped)) this.reporter.stopReport?.addCancelled(job);
  }

  /** Retires the workers and timers of a pool that has no work left. */
  close(): void {
    this.isDraining = false;
    this.supervisor.shrink(0, "shutdown");
    this.throttle?.close();
  }

  /**
   * A shortcut for a fan-out that has the pool to itself: the worker keeps its slot, and runs the next item
   * as a lazy job. It is taken only if `dispatch` would start that item and do nothing else.
   */
  private tryLazyJob(worker: Worker): boolean {
    const { backlog, supervisor } = this;
    const job = backlog.readyCount === 1 ? backlog.first : undefined;
    const observer: LazyJobSource | undefined = job?.submission?.observer;
    if (!job || !observer?.takeLazyJob) return false;
    if (this.isPaused || this.throttle?.limitsAllJobs) return false;
    if (this.room.hasWaiters || this.reporter.events.hasListeners) return false;
    if (!this.slots.isFullWithoutLoans || !supervisor.canContinue(worker)) return false;
    const lazyJob = observer.takeLazyJob(job);
    if (!lazyJob) return false;
    this.unfinished++;
    this.running++;
    supervisor.continueWith(worker, lazyJob);
    return true;
  }

  /** Delays a ready job whose key is on hold or has used up its rate. Returns whether it did. */
  private delayForKey(job: PoolJob, throttle: Throttle): boolean {
    const opening = throttle.findKeyOpening(job.key);
    if (opening === undefined) return false;
    this.backlog.delayUntil(job, opening);
    job.submission?.observer?.jobThrottled?.(job);
    return true;
  }

  private get waiting(): number {
    return this.unfinished - this.running;
  }

  /** How many new jobs would start at once. */
  private get startable(): number {
    if (this.isPaused || this.backlog.first) return 0;
    return Math.max(
      0,
      Math.min(this.slots.free, this.throttle?.allowance ?? Number.POSITIVE_INFINITY),
    );
  }

  /** How many more jobs `maxWaiting` allows. */
  private vacancies(): number {
    if (this.maxWaiting > 0) return this.maxWaiting - this.waiting;
    return this.throttle?.isOpen() === false ? 0 : this.startable;
  }

  private wakeRoomWaiters(): void {
    const { room, slots } = this;
    room.wakeWaiters();
    if (!slots.isStalled || room.hasRoom || slots.findLoan()) return;
    // Room appears only when a waiting job starts. None can if every running job is waiting for room.
    const stuck = room.waiters.filter(({ caller }) => this.isWithin(caller));
    const holders = stuck.flatMap(({ caller }) => [...findHolders(caller)]);
    if (new Set(holders.filter((holder) => holder.slots === slots)).size < slots.taken) return;
    if (this.backlog.delayed.some((job) => this.isWithin(job.submission?.caller))) return;
    const message = `Every job running in ${this.reporter.pool.label} is waiting for room in it`;
    stuck.at(-1)?.wake(new JobwardenError("DEADLOCK", message));
  }
}

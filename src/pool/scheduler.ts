import { type Blocker, type Caller, CleanupTracker, type ServiceProcess } from "../actor/index.js";
import {
  type Checked,
  detached,
  Emitter,
  holdProcess,
  JobwardenError,
  nextMicrotask,
  releaseProcess,
  reportTo,
} from "../base/index.js";
import { abandonedError, type JobEvent, retryDelay, type StopReport } from "../job/index.js";
import { POOL_EVENTS, type PoolEvent, type PoolStats } from "./api.js";
import { Backlog } from "./backlog/backlog.js";
import { Slots, seatsAbove } from "./limits/pool-slots.js";
import { RateWindow } from "./limits/rate-window.js";
import { RoomQueue } from "./limits/room-queue.js";
import type { PoolOptions, poolChecks } from "./options.js";
import type { PoolJob } from "./pool-job.js";
import type { BatchObserver } from "./submission.js";
import { Crew } from "./supervisor.js";
import type { Worker } from "./worker.js";

/** Moves a pool's jobs between the backlog and the workers, within the pool's limits. */
export class Scheduler {
  readonly backlog: Backlog;
  readonly slots: Slots;
  readonly crew: Crew = new Crew(this);
  readonly rate: RateWindow | undefined;
  readonly room = new RoomQueue(() => this.vacancies());
  readonly events: Emitter<PoolEvent>;
  readonly abandonAfter: number;
  /** Called, and then forgotten, when no job is left and no handler runs. */
  readonly onIdle = new Set<() => void>();
  readonly pool: PoolEvent["pool"] & Pick<ServiceProcess, "label" | "isStopping">;
  /** Its aborted handlers that have not returned. */
  readonly cleanup = new CleanupTracker();
  /** The `map` and `stream` calls that are under way. */
  readonly fanOuts = new Set<{ poolIsStopping(): void }>();
  /** Set once its pool or pipeline is stopping. */
  stopReport: StopReport | undefined = undefined;
  isPaused = false;
  /** True while a stopping pool is still finishing the work that it has accepted. */
  isDraining = false;
  private readonly maxWaiting: number;
  private readonly onError: PoolOptions["onError"];
  private readonly totals = { finished: 0, failed: 0, cancelled: 0, retried: 0, abandoned: 0 };
  private unsettled = 0;
  private running = 0;
  private willDispatch = false;

  constructor(pool: Scheduler["pool"], options: Checked<typeof poolChecks>) {
    const dispatch = () => this.dispatch();
    this.pool = pool;
    this.backlog = new Backlog(options.keyConcurrency ?? 1, dispatch);
    this.slots = new Slots(options.size ?? 10, this.backlog.families, () => this.dispatchSoon());
    this.rate = options.rate && new RateWindow(options.rate, dispatch);
    this.abandonAfter = options.abandonAfter ?? 5000;
    this.maxWaiting = options.maxWaiting ?? Number.POSITIVE_INFINITY;
    this.onError = options.onError;
    this.events = new Emitter("jobwarden:pool", POOL_EVENTS, (error) =>
      this.report(`A listener of ${pool.label} threw`, error, undefined),
    );
  }

  get isIdle(): boolean {
    return this.unsettled === 0 && this.slots.seated === 0;
  }

  stats(): PoolStats {
    return {
      size: this.slots.size,
      paused: this.isPaused,
      waiting: this.waiting,
      delayed: this.backlog.delayedCount,
      running: this.running,
      ...this.totals,
    };
  }

  /** Whether `caller` is an attempt of this pool, or descends from one. */
  isWithin(caller: Caller | undefined): boolean {
    for (const { slots } of seatsAbove(caller)) if (slots === this.slots) return true;
    return false;
  }

  /** Throws `STOPPED` unless the pool takes work from this caller: its own jobs may finish theirs. */
  refuseIfStopping(caller: Caller | undefined): void {
    if (this.pool.isStopping && !this.isWithin(caller)) throw this.stopped();
  }

  /** Throws `FULL` if taking all these jobs would leave too many waiting. */
  refuseIfFull(jobs: readonly PoolJob[]): void {
    const excess = this.waiting + jobs.length - this.maxWaiting;
    if (excess <= 0) return;
    const isDelayed = jobs[0]?.submission?.options.due !== undefined;
    const startable = isDelayed ? 0 : Math.min(this.openings, this.backlog.countUnblocked(jobs));
    if (Math.min(excess, jobs.length) <= startable) return;
    const state = `${this.waiting} jobs are waiting and maxWaiting is ${this.maxWaiting}`;
    throw new JobwardenError(
      "FULL",
      `${this.pool.label} cannot take ${jobs.length} more: ${state}`,
    );
  }

  stopped(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.pool.label} has stopped`);
  }

  /** Its running handlers: all, or those of one fan-out. */
  blockers(of?: BatchObserver): Blocker[] {
    const workers = this.crew.all.filter(({ observer }) => !of || observer === of);
    return workers.flatMap(({ attempt }) => attempt ?? []);
  }

  /** Cancels jobs with `STOPPED`, and counts those that nobody learns of for the stop's report. */
  cancelForStop(jobs: readonly PoolJob[]): void {
    const stopped = this.stopped();
    for (const job of jobs) if (job.cancel(stopped)) this.stopReport?.addCancelled(job);
  }

  /** Stops waiting for the aborted handlers that are still running. */
  abandonHandlers(): void {
    for (const { attempt } of this.crew.all) attempt?.abandon();
  }

  /** Retires the workers and timers of a pool that has no work left. */
  close(): void {
    this.isDraining = false;
    this.crew.shrink(0, "shutdown");
    this.rate?.close();
  }

  /** The handler of a job has ignored its abort for too long. */
  abandoned(job: PoolJob, reason: unknown): void {
    if (this.stopReport) this.stopReport.addAbandoned();
    else job.report("A handler was abandoned", abandonedError(job.label, reason));
  }

  /** Takes a job in. It starts with the next `dispatch`. */
  add(job: PoolJob): void {
    const terms = job.submission?.options;
    if (this.unsettled++ === 0) holdProcess();
    this.backlog.add(job, terms?.due, terms?.expires);
  }

  /** Follows `add`, once the whole batch is in, since a listener may submit or cancel. */
  announceAdded(job: PoolJob): void {
    if (this.events.hasListeners && !job.isDown) this.emit(job, { type: "enqueued" });
  }

  /** Starts whatever can start, and tells those who wait for room or for idleness. */
  dispatch(): void {
    const { backlog, slots, rate } = this;
    slots.resumeDue();
    while (!this.isPaused) {
      const loan = slots.free > 0 ? undefined : slots.findLoan();
      const job = slots.free > 0 ? backlog.first : loan?.job;
      if (!job || rate?.isOpen() === false) break;
      if (!backlog.take(job)) continue;
      rate?.reserve();
      job.state = "running";
      this.running++;
      slots.take(this.crew.assign(job), loan?.lender);
    }
    if (this.room.hasWaiters) this.serveRoom();
    if (this.onIdle.size > 0 && this.isIdle) this.announceIdle();
  }

  retryOrFail(job: PoolJob, error: unknown): void {
    const report = (thrown: unknown) => job.report(`The backoff of ${job.label} threw`, thrown);
    const terms = job.submission?.options;
    const delay = terms && detached(() => retryDelay(terms, job.attempts, error, report));
    if (delay === undefined || job.isDown) return void job.fail(error);
    if (job.state === "running") this.running--;
    job.state = "waiting";
    this.totals.retried++;
    this.backlog.putBack(job, delay);
    if (job.hasListeners) job.emit({ type: "retrying", attempt: job.attempts, error, delay });
    this.dispatchSoon();
  }

  jobEnded(job: PoolJob, wasRunning: boolean): void {
    if (job.isFinished) this.totals.finished++;
    else this.totals[job.state === "failed" ? "failed" : "cancelled"]++;
    if (--this.unsettled === 0) releaseProcess();
    // A running job's slot and key are dealt with when its handler is released.
    if (wasRunning) this.running--;
    else {
      this.backlog.remove(job);
      this.dispatchSoon();
    }
  }

  released(worker: Worker, job: PoolJob, how: "returned" | "abandoned" | "unstarted"): void {
    this.slots.release(worker);
    this.backlog.released(job);
    this.crew.rest(worker);
    if (how === "returned") return this.crew.dispatchAndBegin();
    if (how === "abandoned") {
      this.totals.abandoned++;
      this.emit(job, { type: "abandoned" });
    }
    this.dispatchSoon();
  }

  /** Dispatches after the current synchronous code, which may be ending many more jobs. */
  dispatchSoon(): void {
    if (this.willDispatch) return;
    this.willDispatch = true;
    nextMicrotask(() => {
      this.willDispatch = false;
      this.dispatch();
    });
  }

  emit(job: PoolJob, event: JobEvent | { type: "enqueued" | "abandoned" }): void {
    if (this.events.hasListeners) this.events.emit({ job, pool: this.pool, ...event });
  }

  report(what: string, error: unknown, job: PoolJob | undefined): void {
    reportTo(this.onError, what, error, job);
  }

  private get waiting(): number {
    return this.unsettled - this.running;
  }

  /** How many new jobs would start at once. */
  private get openings(): number {
    if (this.isPaused || this.backlog.first) return 0;
    return Math.max(0, Math.min(this.slots.free, this.rate?.allowance ?? Number.POSITIVE_INFINITY));
  }

  private vacancies(): number {
    if (this.maxWaiting > 0) return this.maxWaiting - this.waiting;
    return this.rate?.isOpen() === false ? 0 : this.openings;
  }

  private serveRoom(): void {
    const { room, slots } = this;
    room.wakeWaiters();
    if (!slots.isStalled || room.hasRoom || slots.findLoan()) return;
    // Only the backlog could make room, and it cannot start while these hold every slot.
    const stuck = room.waiters.filter(({ caller }) => this.isWithin(caller));
    const seats = stuck.flatMap(({ caller }) => [...seatsAbove(caller)]);
    if (new Set(seats.filter((seat) => seat.slots === slots)).size < slots.seated) return;
    if (this.backlog.delayed.some((job) => this.isWithin(job.submission?.caller))) return;
    const message = `Every job running in ${this.pool.label} is waiting for room in it`;
    stuck.at(-1)?.wake(new JobwardenError("DEADLOCK", message));
  }

  private announceIdle(): void {
    const waiters = [...this.onIdle];
    this.onIdle.clear();
    for (const waiter of waiters) waiter();
  }
}

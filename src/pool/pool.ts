import {
  type Blocker,
  currentCaller,
  deferCheck,
  ServiceProcess,
  type WaitOptions,
} from "../actor/index.js";
import { holdProcess, readOptions, releaseProcess, toItemArray } from "../base/index.js";
import { checkSource, type JobActor, type Source, StopReport } from "../job/index.js";
import type { Pool, PoolStats, PoolWorker } from "./api.js";
import { runMap, runMapSettled } from "./fan-out/map.js";
import { runStream } from "./fan-out/stream.js";
import { type PoolOptions, poolChecks, type SubmitMethod } from "./options.js";
import { Scheduler } from "./scheduler.js";
import { Submission } from "./submission.js";
import { submit } from "./submit.js";

const ONE_JOB = [undefined];

/**
 * Implements `Pool`. Values are untyped here: the `Pool` interface ties each result to its handler.
 */
class PoolProcess extends ServiceProcess {
  protected readonly kind = "Pool";
  readonly #scheduler: Scheduler;

  constructor(options: PoolOptions | undefined) {
    const read = readOptions("createPool", options, poolChecks);
    super(read.name);
    this.#scheduler = new Scheduler(this, read);
  }

  perform(handler: unknown, options?: unknown): void {
    submit(this.#scheduler, this.#prepare("perform", handler, options), ONE_JOB);
  }

  performMany(items: Iterable<unknown>, handler: unknown, options?: unknown): void {
    this.#submitMany("performMany", items, handler, options);
  }

  asyncPerform(handler: unknown, options?: unknown): unknown {
    return submit(this.#scheduler, this.#prepare("asyncPerform", handler, options), ONE_JOB)[0];
  }

  asyncPerformMany(items: Iterable<unknown>, handler: unknown, options?: unknown): unknown[] {
    return this.#submitMany("asyncPerformMany", items, handler, options);
  }

  async map(source: Source<unknown>, handler: unknown, options?: unknown): Promise<unknown[]> {
    return runMap(this.#scheduler, this.#prepareFanOut("map", source, handler, options), source);
  }

  async mapSettled(
    source: Source<unknown>,
    handler: unknown,
    options?: unknown,
  ): Promise<unknown[]> {
    const submission = this.#prepareFanOut("mapSettled", source, handler, options);
    return runMapSettled(this.#scheduler, submission, source);
  }

  stream(source: Source<unknown>, handler: unknown, options?: unknown): unknown {
    return runStream(
      this.#scheduler,
      this.#prepareFanOut("stream", source, handler, options),
      source,
    );
  }

  pause(): void {
    if (!this.isStopping) this.#scheduler.isPaused = true;
  }

  resume(): void {
    this.#scheduler.isPaused = false;
    this.#scheduler.dispatch();
  }

  resize(size: number): void {
    const { slots, supervisor } = this.#scheduler;
    slots.size = poolChecks.size(size, "resize: size");
    supervisor.shrink(size, "normal");
    this.#scheduler.dispatch();
  }

  clear(reason?: unknown): number {
    const jobs = this.#scheduler.backlog.toArray();
    for (const fanOut of [...this.#scheduler.fanOuts]) fanOut.poolCleared(reason);
    for (const job of jobs) job.cancel(reason);
    return jobs.length;
  }

  stats(): PoolStats {
    return this.#scheduler.stats();
  }

  workers(): PoolWorker[] {
    return this.#scheduler.supervisor.liveWorkers;
  }

  room(options?: WaitOptions): Promise<void> {
    const scheduler = this.#scheduler;
    return scheduler.room.wait(options, () => scheduler.refuseIfStopping(currentCaller()));
  }

  idle(options?: WaitOptions): Promise<void> {
    return this.#scheduler.idleWaiters.wait(options, () => this.blockers());
  }

  readonly on: Pool["on"] = (type, listener) => this.#scheduler.reporter.events.on(type, listener);

  override blockers(): Blocker[] {
    return this.#scheduler.blockers();
  }

  protected drain(): void {
    const scheduler = this.#scheduler;
    const { backlog, isPaused } = scheduler;
    const report = new StopReport(this.label, (what, error) =>
      scheduler.reporter.reportError(what, error),
    );
    scheduler.reporter.stopReport = report;
    scheduler.cleanup.isExiting = true;
    scheduler.isDraining = !isPaused;
    const notDue = backlog.delayed.filter((job) => job.isNotDue);
    scheduler.cancelForStop(isPaused ? backlog.toArray() : notDue);
    this.#stopProducers();
    // Waiting for the last handler must keep the process open, or `stop` might never resolve.
    holdProcess();
    scheduler.idleWaiters.add(() => {
      releaseProcess();
      scheduler.close();
      report.sendSoon();
      this.cleanup.include(scheduler.cleanup);
      this.markStopped();
    });
    this.resume();
  }

  protected abort(): void {
    const scheduler = this.#scheduler;
    scheduler.isDraining = false;
    scheduler.cancelForStop(scheduler.backlog.toArray());
    scheduler.cancelForStop(scheduler.supervisor.allWorkers.flatMap(({ job }) => job ?? []));
    this.#stopProducers();
    this.cleanup.include(scheduler.cleanup);
    // The deadline has passed: handlers get one turn of the event loop to react to their signals.
    deferCheck(() => {
      scheduler.supervisor.abandonHandlers();
      scheduler.reporter.stopReport?.send();
    });
  }

  protected describe() {
    const { size, paused, running, waiting } = this.stats();
    const { restarts } = this.#scheduler.supervisor;
    return {
      state: paused ? "paused" : "running",
      counts: { size, running, waiting, ...(restarts > 0 && { restarts }) },
      children: this.workers().map(({ id, job }) => {
        return { id, kind: "worker", state: job ? "busy" : "idle", counts: {}, children: [] };
      }),
    };
  }

  /** Stops the fan-outs that will not be finished, and rejects outside waits for room. */
  #stopProducers(): void {
    const scheduler = this.#scheduler;
    for (const fanOut of [...scheduler.fanOuts]) fanOut.poolIsStopping();
    for (const { caller, wake } of scheduler.room.waiters) {
      if (!scheduler.isWithin(caller)) wake(scheduler.reporter.stoppedError());
    }
  }

  #prepare(method: SubmitMethod, handler: unknown, options: unknown): Submission {
    return new Submission(method, handler, options, this.#scheduler.settings);
  }

  #submitMany(
    method: SubmitMethod,
    items: Iterable<unknown>,
    handler: unknown,
    options: unknown,
  ): JobActor[] {
    const submission = this.#prepare(method, handler, options);
    return submit(this.#scheduler, submission, toItemArray(items, `${method}: items`));
  }

  #prepareFanOut(
    method: SubmitMethod,
    source: unknown,
    handler: unknown,
    options: unknown,
  ): Submission {
    checkSource(source, `${method}: source`);
    const submission = this.#prepare(method, handler, options);
    this.#scheduler.refuseIfStopping(submission.caller);
    return submission;
  }
}

/**
 * Creates a pool. Its workers start on demand, and while idle it does not hold the process open.
 *
 * @example
 * ```ts
 * import { createPool } from "jobwarden";
 *
 * const pool = createPool({ size: 4 });
 * console.log(await pool.asyncPerform(() => 6 * 7, { attempts: 3 }));
 * console.log(await pool.map([1, 2, 3], (n) => n * 2));
 * await pool.stop();
 * ```
 */
export function createPool(options?: PoolOptions): Pool {
  return new PoolProcess(options) as Pool;
}

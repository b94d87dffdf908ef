import {
  afterReports,
  type Blocker,
  currentCaller,
  deferCheck,
  ServiceProcess,
  type WaitOptions,
  waitFor,
} from "../actor/index.js";
import { holdProcess, readOptions, releaseProcess, toItemArray } from "../base/index.js";
import { checkSource, type Source, StopReport } from "../job/index.js";
import type { Pool, PoolStats } from "./api.js";
import { runMap, runStream } from "./fan-out/map.js";
import { type PoolOptions, poolChecks, type SubmitMethod } from "./options.js";
import type { PoolJob } from "./pool-job.js";
import { Scheduler } from "./scheduler.js";
import { Submission } from "./submission.js";
import { submit } from "./submit.js";
import type { PoolWorker } from "./worker.js";

const ONE_JOB = [undefined];

/** A pool's face. Values are untyped inside: the `Pool` interface ties each result to its handler. */
class PoolProcess extends ServiceProcess {
  protected readonly kind = "Pool";
  readonly #scheduler: Scheduler;

  constructor(options: PoolOptions | undefined) {
    const read = readOptions("createPool", options, poolChecks);
    super(read.name);
    this.#scheduler = new Scheduler(this, read);
  }

  perform(handler: unknown, options?: unknown): void {
    submit(this.#scheduler, new Submission("perform", handler, options), ONE_JOB);
  }

  performMany(items: Iterable<unknown>, handler: unknown, options?: unknown): void {
    this.#submitMany("performMany", items, handler, options);
  }

  asyncPerform(handler: unknown, options?: unknown): unknown {
    return submit(this.#scheduler, new Submission("asyncPerform", handler, options), ONE_JOB)[0];
  }

  asyncPerformMany(items: Iterable<unknown>, handler: unknown, options?: unknown): unknown[] {
    return this.#submitMany("asyncPerformMany", items, handler, options);
  }

  async map(source: Source<unknown>, handler: unknown, options?: unknown): Promise<unknown[]> {
    return runMap(this.#scheduler, this.#fanOut("map", source, handler, options), source);
  }

  stream(source: Source<unknown>, handler: unknown, options?: unknown): unknown {
    return runStream(this.#scheduler, this.#fanOut("stream", source, handler, options), source);
  }

  pause(): void {
    if (!this.isStopping) this.#scheduler.isPaused = true;
  }

  resume(): void {
    this.#scheduler.isPaused = false;
    this.#scheduler.dispatch();
  }

  resize(size: number): void {
    const { slots, crew } = this.#scheduler;
    slots.size = poolChecks.size(size, "resize: size");
    crew.shrink(size, "normal");
    this.#scheduler.dispatch();
  }

  clear(reason?: unknown): number {
    const jobs = this.#scheduler.backlog.toArray();
    for (const job of jobs) job.cancel(reason);
    return jobs.length;
  }

  stats(): PoolStats {
    return this.#scheduler.stats();
  }

  workers(): PoolWorker[] {
    return this.#scheduler.crew.all.filter((worker) => worker.isAlive);
  }

  room(options?: WaitOptions): Promise<void> {
    const scheduler = this.#scheduler;
    return scheduler.room.wait(options, () => scheduler.refuseIfStopping(currentCaller()));
  }

  idle(options?: WaitOptions): Promise<void> {
    const scheduler = this.#scheduler;
    return waitFor<void>("idle", options, (wait) => {
      // A report may lead to new jobs, so the pool must still be idle after it.
      const look = () => {
        if (!wait.isPending) return;
        if (scheduler.isIdle) afterReports(() => (scheduler.isIdle ? wait.resolve() : look()));
        else scheduler.onIdle.add(look);
      };
      wait.dependsOn(() => this.blockers());
      look();
      return () => void scheduler.onIdle.delete(look);
    });
  }

  readonly on: Pool["on"] = (type, listener) => this.#scheduler.events.on(type, listener);

  override blockers(): Blocker[] {
    return this.#scheduler.blockers();
  }

  protected drain(): void {
    const scheduler = this.#scheduler;
    const { backlog, isPaused } = scheduler;
    const report = new StopReport(this.label, (what, error) =>
      scheduler.report(what, error, undefined),
    );
    scheduler.stopReport = report;
    scheduler.cleanup.isExiting = true;
    scheduler.isDraining = !isPaused;
    const notDue = backlog.delayed.filter((job) => job.attempts === 0);
    scheduler.cancelForStop(isPaused ? backlog.toArray() : notDue);
    this.#turnAwayProducers();
    // Waiting for the last handler must keep the process open, or `stop` might never resolve.
    holdProcess();
    scheduler.onIdle.add(() => {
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
    scheduler.cancelForStop(scheduler.crew.all.flatMap(({ job }) => job ?? []));
    this.#turnAwayProducers();
    this.cleanup.include(scheduler.cleanup);
    // A deadline is firm: handlers get one turn to heed their signals, and no more.
    deferCheck(() => {
      scheduler.abandonHandlers();
      scheduler.stopReport?.send();
    });
  }

  protected describe() {
    const { size, paused, running, waiting } = this.stats();
    const { restarts } = this.#scheduler.crew;
    return {
      state: paused ? "paused" : "running",
      counts: { size, running, waiting, ...(restarts > 0 && { restarts }) },
      children: this.workers().map(({ id, job }) => {
        return { id, kind: "worker", state: job ? "busy" : "idle", counts: {}, children: [] };
      }),
    };
  }

  #turnAwayProducers(): void {
    const scheduler = this.#scheduler;
    for (const fanOut of [...scheduler.fanOuts]) fanOut.poolIsStopping();
    for (const { caller, wake } of scheduler.room.waiters) {
      if (!scheduler.isWithin(caller)) wake(scheduler.stopped());
    }
  }

  #submitMany(
    verb: SubmitMethod,
    items: Iterable<unknown>,
    handler: unknown,
    options: unknown,
  ): PoolJob[] {
    const submission = new Submission(verb, handler, options);
    return submit(this.#scheduler, submission, toItemArray(items, `${verb}: items`));
  }

  #fanOut(verb: SubmitMethod, source: unknown, handler: unknown, options: unknown): Submission {
    checkSource(source, `${verb}: source`);
    const submission = new Submission(verb, handler, options);
    this.#scheduler.refuseIfStopping(submission.caller);
    return submission;
  }
}

/** Creates a pool. Its workers start on demand, and while idle it does not hold the process open. */
export function createPool(options?: PoolOptions): Pool {
  return new PoolProcess(options) as Pool;
}

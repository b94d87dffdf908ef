import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Latch from "effect/Latch";
import * as Scope from "effect/Scope";
import { type Blocker, captureScope, ServiceProcess, type Supervisor } from "../../actor/index.js";
import {
  detached,
  endsWithin,
  errorMessage,
  hasCode,
  holdProcess,
  ignore,
  JobwardenError,
  releaseProcess,
  startTimer,
} from "../../base/index.js";
import {
  type Attempt,
  abandonedError,
  type HandlerHost,
  type Outcome,
  StopReport,
} from "../../job/index.js";
import type { Hold, Report } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import { listEnqueueOptions } from "../enqueue/missing-options.js";
import type { Producer } from "../enqueue/producer.js";
import { createWorkerId } from "../format/worker-id.js";
import type { Waiter } from "../format/worker-status.js";
import type { StoredJobs } from "../jobs/stored-jobs.js";
import { type BatchOwner, JobBatch } from "./batches/job-batch.js";
import { ClaimTracker, type ExchangeResult, type PlannedClaim } from "./claims/claim-tracker.js";
import type { JobExecutor } from "./execution/executor.js";
import { WorkerSlots } from "./execution/worker-slots.js";
import { Heartbeat } from "./heartbeat.js";
import type { WorkerSettings } from "./options.js";
import { forwardRunnerEvents } from "./runner-events.js";
import { type Fallible, retryDuringOutage, runToPromise, subscribe } from "./runtime/effects.js";
import { type Loops, superviseLoops } from "./runtime/loop-supervisor.js";
import { WakeSignal } from "./runtime/wake-signal.js";
import { shutDown } from "./shutdown.js";

/** Which call created a worker: `work`, `drain`, `runOne` or `run`, or `register`. */
export type WorkerKind = "background" | "drain" | "oneJob" | "custom";

/**
 * The core of every worker: its registration in the store, the jobs that it has claimed, and its start
 * and stop. It does nothing by itself. The loops that `start` is given do the work, and share this state.
 */
export class WorkerCore extends ServiceProcess implements BatchOwner {
  protected readonly kind = "Worker";
  readonly settings: WorkerSettings;
  readonly client: StoreClient;
  readonly producer: Producer;
  readonly stored: StoredJobs;
  readonly claims: ClaimTracker;
  readonly heartbeat: Heartbeat;
  readonly handlerScope = detached(captureScope);
  /** A custom worker has none: its user decides how many jobs it runs. */
  readonly slots: WorkerSlots | undefined;
  /** The jobs whose handlers have been called and have not returned. */
  readonly running = new Set<JobExecutor>();
  /** The isolates of its tasks, each with the error of its module if that does not load. */
  readonly isolates = new Map<HandlerHost, { loadError: unknown } | undefined>();
  /** Its jobs that have waited for other stored jobs for a while. The wait loop sets it; heartbeats publish it. */
  waiters: Waiter[] = [];

  /** Wakes the claim loop: there may be a job to claim, or a result to send. */
  readonly claimSignal = new WakeSignal();
  /** Wakes the wait loop: a job has begun to wait for another. */
  readonly waitSignal = new WakeSignal();
  /** Wakes the command loop: there may be a command or a cancellation. */
  readonly commandSignal = new WakeSignal();
  /** Wakes a stop in progress: a handler has returned, or an exchange has ended. */
  readonly progressSignal = new WakeSignal();
  /** Called when a claimed job that has not started may now have to start, or be released. */
  onSlotsChanged: () => void = ignore;
  /** Called when claimed jobs that have not started may now be on hold. */
  onHoldBegan: () => void = ignore;
  /** Opens when a stop begins. */
  readonly stopping = Latch.makeUnsafe();
  /** Opens when the stop's grace is over. */
  readonly aborted = Latch.makeUnsafe();
  /** Resolves once a stop has unregistered it from the store, or given up on that. */
  unregistered: Promise<void> = Promise.resolve();

  readonly #id = createWorkerId();
  readonly #isCustom: boolean;
  /** Holds its loops and its listeners. */
  readonly #scope = Scope.makeUnsafe();
  readonly #hasWaited = new Set<JobExecutor>();
  readonly #stopReport = new StopReport(this.label, (what, error) => this.reportError(what, error));
  #loops: Supervisor | undefined;

  constructor(kind: WorkerKind, settings: WorkerSettings, producer: Producer, stored: StoredJobs) {
    super(settings.name);
    this.settings = settings;
    this.client = producer.client;
    this.producer = producer;
    this.stored = stored;
    this.#isCustom = kind === "custom";
    this.slots = this.#isCustom ? undefined : new WorkerSlots(settings);
    // The caller of `runOne`, `run` or `dequeue` gets each outcome, so a failure need not be printed.
    this.claims = new ClaimTracker(this, kind === "background" || kind === "drain");
    this.heartbeat = new Heartbeat(this);
    for (const { host } of settings.tasks) if (host) this.isolates.set(host, undefined);
    // Not in the scope of the loops: `drain` loads the modules before those start, and runners end after them.
    for (const host of this.isolates.keys()) this.onDown(forwardRunnerEvents(this, host));
  }

  /** Its id in the store, which is unique across processes. */
  override get id(): string {
    return this.#id;
  }

  /** Registers in the store and starts the loops. If that fails, or a stop comes first, it stops and rejects. */
  async start(loops: Loops, onLoopError = this.reportLoopError): Promise<void> {
    const stopped = () =>
      new JobwardenError("STOPPED", `${this.label} was stopped while it started`);
    try {
      await runToPromise(
        Effect.raceFirst(
          Effect.andThen(this.stopping.await, Effect.failSync(stopped)),
          Scope.provide(this.#register(loops, onLoopError), this.#scope),
        ),
      );
    } catch (error) {
      void this.shutDown(0);
      throw error;
    }
  }

  /** Sends the results of ended jobs and claims new ones, in one round trip. */
  async exchange(claim: PlannedClaim | null, withReports = true): Promise<ExchangeResult> {
    try {
      const result = await this.claims.exchange(claim, withReports);
      if (!result.answer.registered) this.heartbeat.registerAgain();
      return result;
    } finally {
      if (this.isStopping) this.progressSignal.notify();
    }
  }

  /** Calls the handler of a claimed job. With `onExecuted`, the outcome goes there and is not recorded. */
  execute(executor: JobExecutor, onExecuted?: (outcome: Outcome<unknown>) => void): void {
    if (executor.task.batch && !executor.batch) {
      // A custom worker hands out single jobs, so each is a batch of one.
      const batch = new JobBatch(this, executor);
      batch.add(executor);
      return batch.start(() => this.execute(executor, onExecuted));
    }
    this.running.add(executor);
    executor.start(onExecuted);
  }

  onReport(executor: JobExecutor, report: Report): void {
    this.claims.addReport(executor, report);
    this.claimSignal.notify();
  }

  onHold(executor: JobExecutor, hold: Hold): void {
    this.claims.addHold(executor, hold);
    this.onHoldBegan();
  }

  onBlocked(): void {
    this.#slotsChanged();
  }

  onWaitBegan(executor: JobExecutor): void {
    this.#hasWaited.add(executor);
    this.waitSignal.notify();
    this.onSlotsChanged();
  }

  onAbandoned({ id, attempt }: { id: string; attempt: Attempt }): void {
    if (this.isStopping) return this.#stopReport.addAbandoned();
    const error = abandonedError(`Job ${id}`, attempt.failure?.reason);
    this.reportError("A handler was abandoned", error);
  }

  onReleased(executor: JobExecutor): void {
    if (!executor.batch) this.slots?.release(executor);
    this.running.delete(executor);
    if (executor.waits) this.#hasWaited.delete(executor);
    if (this.isStopping) this.progressSignal.notify();
    if (!this.#isCustom) this.#slotsChanged();
  }

  onBatchEnded(batch: JobBatch): void {
    this.slots?.release(batch);
    if (!this.#isCustom) this.#slotsChanged();
  }

  /** The running jobs that are waiting for other stored jobs. */
  get waitingJobs(): JobExecutor[] {
    return [...this.#hasWaited].filter(
      ({ phase, waits }) => phase === "running" && !waits?.isEmpty,
    );
  }

  /** Changes the number of ordinary or spare slots, if it has slots. */
  setSlots(which: "size" | "spare", count: number): void {
    if (!this.slots) return;
    this.slots[which] = count;
    this.#slotsChanged();
    this.heartbeat.signal.notify();
  }

  /** What its heartbeats publish, besides the user's `status`. */
  status() {
    const { name, queues, tasks } = this.settings;
    const { slots, claims, waiters } = this;
    return {
      shown: {
        ...(name && { name }),
        queues,
        tasks: tasks.map((task) => task.name),
        ...claims.stats(),
        recent: claims.recent.read(),
        ...(slots && { concurrency: slots.size, spare: slots.spare }),
      },
      internal: { enqueueOptions: listEnqueueOptions(tasks), waiters },
    };
  }

  /** For `health`: what keeps it from claiming jobs, if anything does. */
  get problem(): string | undefined {
    for (const { name, host } of this.settings.tasks) {
      const failure = host && this.isolates.get(host);
      if (!failure) continue;
      const cause = errorMessage(failure.loadError);
      return `${this.label} claims no jobs of "${name}", whose module does not load: ${cause}`;
    }
    const { problem } = this.claims;
    return problem && `${this.label} ${problem}`;
  }

  override blockers(): Blocker[] {
    return Array.from(this.running, (executor) => executor.handlerAttempt);
  }

  reportError(what: string, error: unknown): void {
    this.client.reporter.reportError(what, error, this.settings.onError);
  }

  readonly reportLoopError = (error: unknown, loop: string): void => {
    this.reportError(`The ${loop} loop of ${this.label} failed, and will be restarted`, error);
  };

  stoppedError(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.label} has stopped`);
  }

  protected drain(): void {
    holdProcess();
    this.stopping.openUnsafe();
    this.onSlotsChanged();
    // A job that a custom worker has dequeued and not started might never be ended, so it is not waited for.
    for (const executor of this.#isCustom ? this.claims.executors : []) {
      if (!this.running.has(executor)) executor.interrupt(this.stoppedError());
    }
    const stopLoops = Scope.close(this.#scope, Exit.void);
    // The runners of its last jobs may still be cleaning up, and their `reap` events are yet to come.
    const reaped = Effect.promise(() => {
      const exits = Array.from(this.isolates.keys(), (host) => host.whenReaped());
      return endsWithin(this.settings.abandonAfter, Promise.all(exits));
    });
    this.unregistered = runToPromise(shutDown(this, stopLoops))
      .catch((error) => this.#reportFailedStop(error))
      .then(() => runToPromise(Effect.raceFirst(reaped, this.aborted.await)))
      .then(() => this.#finishStop());
  }

  protected abort(): void {
    const stopped = this.stoppedError();
    for (const executor of this.claims.executors) executor.interrupt(stopped);
    // The deadline has passed: handlers get one timer tick to react to their signals.
    startTimer(0, () => {
      for (const { handlerAttempt } of this.running) handlerAttempt.abandon();
    });
    this.aborted.openUnsafe();
  }

  protected describe() {
    return { counts: { running: this.running.size }, children: this.#loops?.tree().children ?? [] };
  }

  #register(
    loops: Loops,
    onLoopError: (error: unknown, loop: string) => void,
  ): Fallible<void, Scope.Scope> {
    const { client, settings } = this;
    return Effect.gen({ self: this }, function* () {
      yield* retryDuringOutage(client, this.heartbeat.send);
      yield* subscribe(() => client.onHint("ready", this.claimSignal.notify));
      yield* subscribe(() => client.onHint("inbox", this.commandSignal.notify));
      this.#loops = yield* superviseLoops(loops, settings.heartbeatInterval, (error, loop) => {
        // The supervisor reports each loop that a stop interrupts, which is no failure.
        if (!(this.isStopping && hasCode(error, "STOPPED"))) onLoopError(error, loop);
      });
    });
  }

  #slotsChanged(): void {
    this.onSlotsChanged();
    this.claimSignal.notify();
  }

  #reportFailedStop(cause: unknown): void {
    // If it never started, `start` has rejected with the cause already.
    if (!this.#loops) return;
    const fate = `its ${this.claims.executors.size} jobs will be taken as lost`;
    const message = `${this.label} could not tell the store that it stopped, so ${fate}: ${errorMessage(cause)}`;
    const error = new JobwardenError("UNAVAILABLE", message, { cause });
    this.reportError("A worker's stop failed", error);
  }

  #finishStop(): void {
    for (const executor of this.claims.executors) executor.onAnswer?.(false);
    this.#stopReport.send();
    releaseProcess();
    this.markStopped();
  }
}

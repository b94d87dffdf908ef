import type { AsyncResource } from "node:async_hooks";
import type { CleanupTracker } from "../../../actor/index.js";
import {
  decode,
  encodeResult,
  isEffect,
  JobwardenError,
  now,
  RetryAfterError,
  refuseUnrunEffect,
  resultRefused,
  runEffect,
  runInScope,
  startTimer,
} from "../../../base/index.js";
import {
  Attempt,
  type AttemptHost,
  type Outcome,
  type SlotReleaseCause,
  StoredContext,
} from "../../../job/index.js";
import type { ClaimedJob, Hold, NewJob, Report } from "../../../store/index.js";
import { aboutJob } from "../../client/events.js";
import { needsVersion2Error } from "../../client/refusals.js";
import type { StoreClient } from "../../client/store-client.js";
import { toStoredDuration } from "../../format/numbers.js";
import { resolvePolicy } from "../../format/policy.js";
import type { Maker, MakerWait, WaitProgress } from "../../jobs/maker.js";
import type { Task } from "../../tasks/registry.js";
import { type EndSpan, traceAttempt } from "../../tracing.js";
import type { WorkerSettings } from "../options.js";
import { JobWaits } from "../waits/job-waits.js";
import { type BridgeServices, ContextBridge } from "./context-bridge.js";
import { toFailureReport } from "./failure-report.js";
import { needsPreparation, prepareInput } from "./input.js";
import { isFromStopSignal, STOP_SIGNAL_DELAY } from "./stop-signal.js";
import type { WorkerSlotHolder, WorkerSlots } from "./worker-slots.js";

/** What an executor needs of its worker. `WorkerCore` provides it. */
export interface ExecutorOwner extends BridgeServices {
  readonly id: string;
  readonly settings: WorkerSettings;
  readonly slots: WorkerSlots | undefined;
  readonly cleanup: CleanupTracker;
  readonly isStopping: boolean;
  /** The async context that handlers run in. It belongs to no request. */
  readonly handlerScope: AsyncResource;
  /** Takes the executor's one report, to send to the store. */
  onReport(executor: JobExecutor, report: Report): void;
  /** The executor's report will put its key or its task on hold. */
  onHold(executor: JobExecutor, hold: Hold): void;
  /** A job has begun to wait for any other job, so its slot can be lent. */
  onBlocked(): void;
  /** The job has begun to wait for other stored jobs. */
  onWaitBegan(executor: JobExecutor): void;
  /** The job's aborted handler has not returned in time. */
  onAbandoned(job: { id: string; attempt: Attempt }): void;
  /** The job's handler has returned or been abandoned. */
  onReleased(executor: JobExecutor): void;
}

/** The call of `runMany` that serves a job, together with others. */
export interface SharedCall extends WorkerSlotHolder {
  /** The attempt in which the handler is running, if it is. */
  readonly attempt: Attempt | undefined;
  /** Takes the place of the job's handler. It settles when no call is using the job's input any more. */
  run(executor: JobExecutor): Promise<unknown>;
  /** The job's own attempt has ended. */
  onJobEnded(executor: JobExecutor, reason: unknown): void;
}

/**
 * Runs one claim of a stored job. It calls the handler as an `Attempt`, just as a pool's worker does, and
 * turns the way that the attempt ends into one report for the store: finished, retry, failed or release.
 */
export class JobExecutor implements AttemptHost, WorkerSlotHolder, Maker {
  readonly job: ClaimedJob;
  readonly task: Task;
  readonly attempt: Attempt;
  /** `executed`: a custom worker has run the handler, and has yet to say how the job ends. `decided`: it has its report. */
  phase: "claimed" | "running" | "executed" | "decided" = "claimed";
  /** How the attempt ended. */
  outcome: Outcome<unknown> | undefined = undefined;
  /** Set by a custom worker. Called when the store has answered the report. */
  onAnswer: ((accepted: boolean) => void) | undefined = undefined;
  /** How many milliseconds the attempt ran, once it has ended. */
  duration = 0;
  /** Set once the job has enqueued or waited for another stored job. */
  waits: JobWaits | undefined = undefined;
  /** Set, before it starts, if its task has `runMany`. */
  batch: SharedCall | undefined = undefined;
  /** Its notes, progress, steps and waits. */
  readonly bridge: ContextBridge;
  lender: WorkerSlotHolder | undefined = undefined;
  borrower: WorkerSlotHolder | undefined = undefined;
  readonly #worker: ExecutorOwner;
  /** How many milliseconds the job had been due when it was claimed. */
  readonly #waited: number;
  #startedAt = 0;
  #onExecuted: ((outcome: Outcome<unknown>) => void) | undefined = undefined;
  /** A report that must wait until the handler has returned. */
  #heldReport: Report | undefined = undefined;
  #isHandlerRunning = false;
  #isLastAttempt = false;
  #wasSignalled = false;
  #endSpan: EndSpan | undefined = undefined;

  constructor(worker: ExecutorOwner, job: ClaimedJob, task: Task, storeTime: number) {
    this.#worker = worker;
    this.job = job;
    this.task = task;
    this.#waited = Math.max(0, storeTime - job.runAt);
    this.attempt = new Attempt(this, job.spent + 1);
    this.bridge = new ContextBridge(worker, this);
  }

  get id(): string {
    return String(this.job.id);
  }

  get jobId(): number {
    return this.job.id;
  }

  get client(): StoreClient {
    return this.#worker.client;
  }

  get abandonAfter(): number {
    // A call of `runMany` goes on for the other jobs, and is abandoned as a whole.
    return this.batch ? Number.POSITIVE_INFINITY : this.#worker.settings.abandonAfter;
  }

  /** The attempt in which the user's code runs. */
  get handlerAttempt(): Attempt {
    return this.batch?.attempt ?? this.attempt;
  }

  /** Whoever has the slot that the job runs in. */
  get slotHolder(): WorkerSlotHolder {
    return this.batch ?? this;
  }

  get cleanup(): CleanupTracker {
    return this.#worker.cleanup;
  }

  /** Calls the handler. With `onExecuted`, the outcome goes there and is not reported to the store. */
  start(onExecuted?: (outcome: Outcome<unknown>) => void): void {
    const { job, task, attempt, client } = this;
    const { events } = client.reporter;
    this.phase = "running";
    this.#isHandlerRunning = true;
    this.#onExecuted = onExecuted;
    if (events.hasListeners) {
      const about = { ...aboutJob(job), attempt: attempt.number, worker: this.#worker.id };
      events.emit({ type: "started", waited: this.#waited, ...about });
    }
    this.#worker.stored.subscriptions.poller.refresh(job.id);
    const { attempts, timeout } = resolvePolicy(job.policy, task);
    const ctx = new StoredContext(attempt, this.bridge, attempts, client.settings.app).expose();
    const run = (endSpan: EndSpan | undefined) => {
      this.#endSpan = endSpan;
      attempt.run(
        JobExecutor.#callHandler,
        this,
        ctx,
        this.batch ? Number.POSITIVE_INFINITY : timeout,
      );
    };
    this.#startedAt = now();
    runInScope(this.#worker.handlerScope, traceAttempt, undefined, job, run);
  }

  /** Ends the job with a result. */
  finish(value: unknown): void {
    const { id, claim } = this.job;
    try {
      refuseUnrunEffect(value);
      const result = encodeResult(value, "The result", this.client.settings.maxSize);
      this.#decide({ status: "finished", value }, { id, claim, type: "finished", result });
    } catch (error) {
      // Another attempt would repeat the work and come to the same result.
      this.forbidRetry();
      this.fail(resultRefused(error));
    }
  }

  /** Fails the attempt. The job runs again if its restart policy allows that, and otherwise fails. */
  fail(thrown: unknown): void {
    if (this.phase === "decided") return;
    const { job, task, client } = this;
    const isUnsupported = thrown instanceof RetryAfterError && !client.isVersion2;
    const { report, error } = toFailureReport({
      job,
      task,
      reason: isUnsupported ? needsVersion2Error("RetryAfterError", { cause: thrown }) : thrown,
      isLast: this.#isLastAttempt,
      onBackoffError: (cause) =>
        this.#worker.reportError(`The backoff of job ${job.id} threw`, cause),
    });
    if (report.hold) this.#worker.onHold(this, report.hold);
    this.#decide({ status: "failed", error }, report);
  }

  /** Gives the job back to the store without spending an attempt. It keeps its place in the claim order. */
  releaseToStore(reason: unknown): void {
    const { id, claim } = this.job;
    const cause = this.#isUnstarted ? "unstarted" : "interrupted";
    this.#decide({ status: "cancelled", reason }, { id, claim, type: "release", delay: 0, cause });
  }

  /** Gives the job back to the store without spending an attempt, to run again after `ms`. See `Report` for `unlessStep`. */
  snooze(ms: number, reason: unknown, unlessStep?: string): void {
    const { id, claim } = this.job;
    const delay = toStoredDuration(ms);
    const report = {
      id,
      claim,
      type: "release",
      delay,
      ...(unlessStep && { unlessStep }),
    } as const;
    this.#decide({ status: "cancelled", reason }, report);
  }

  /** Ends the attempt because its worker is stopping. A job that must not run twice cannot be released, and fails. */
  interrupt(cause: unknown): void {
    if (this.#isUnstarted || this.task.maxLosses !== 0) return this.releaseToStore(cause);
    const message = `Job ${this.id} was cut short, and may not run again`;
    this.forbidRetry();
    this.fail(new JobwardenError("WORKER_LOST", message, { cause }));
  }

  /** Makes this the job's last attempt, however many it has left. */
  forbidRetry(): void {
    this.#isLastAttempt = true;
  }

  /** Returns false if the handler has no process of its own to take the signal. */
  sendSignal(signal: NodeJS.Signals): boolean {
    const wasSent = this.handlerAttempt.remote?.sendSignal(signal) ?? false;
    this.#wasSignalled ||= wasSent;
    return wasSent;
  }

  ensureWaits(): JobWaits {
    this.waits ??= new JobWaits(this.job, this.task);
    return this.waits;
  }

  onEnqueued(jobs: NewJob[], ids: number[]): void {
    this.ensureWaits().recordChildren(jobs, ids);
  }

  onWait(ids: readonly number[], wait: MakerWait): WaitProgress {
    const progress = this.ensureWaits().add(ids, wait);
    this.#worker.onWaitBegan(this);
    return progress;
  }

  attemptEnded(failed: boolean, result: unknown): void {
    if (!this.#isHandlerRunning) return;
    this.duration = now() - this.#startedAt;
    this.#endSpan?.(failed && this.outcome?.status !== "cancelled" ? { error: result } : undefined);
    this.#worker.slots?.unblock(this);
    if (this.#onExecuted) {
      if (this.phase === "running") this.phase = "executed";
      this.#onExecuted(
        failed ? { status: "failed", error: result } : { status: "finished", value: result },
      );
    } else if (failed) this.#onHandlerError(result);
    else this.finish(result);
    this.batch?.onJobEnded(this, result);
  }

  attemptThrewLate(error: unknown): void {
    this.#worker.reportError(`Job ${this.id} threw after it was aborted`, error);
  }

  attemptReleased(cause: SlotReleaseCause): void {
    if (!this.#isHandlerRunning) return;
    if (cause === "abandoned") this.#worker.onAbandoned(this);
    this.#isHandlerRunning = false;
    if (this.#heldReport) this.#send(this.#heldReport);
    this.#worker.onReleased(this);
  }

  attemptWaits(): void {
    const { slots } = this.#worker;
    if (!slots) return;
    slots.block(this.slotHolder);
    this.#worker.onBlocked();
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    const { slots } = this.#worker;
    if (slots) slots.resume(this.slotHolder, resume, urgent);
    else resume();
  }

  /** The executor is passed as the attempt's input, which saves a closure for each job. */
  static #callHandler(given: unknown, ctx: StoredContext): unknown {
    const executor = given as JobExecutor;
    if (executor.batch) return executor.batch.run(executor);
    if (needsPreparation(executor)) return executor.#prepareInputAndCall(ctx);
    return executor.task.run?.(decode(executor.job.input), ctx);
  }

  async #prepareInputAndCall(ctx: StoredContext): Promise<unknown> {
    const { value } = await prepareInput(this);
    if (this.attempt.hasEnded) return undefined;
    const result = this.task.run?.(value, ctx);
    if (!isEffect(result)) return result;
    this.ensureWaits().areOpaque = true;
    return runEffect(result, ctx.signal);
  }

  #onHandlerError(error: unknown): void {
    const { host, maxLosses } = this.task;
    // The task's isolate could not load the handler's module, so give the job back without spending an attempt.
    if (host?.isReady === false && maxLosses !== 0) return this.releaseToStore(error);
    if (this.#wasSignalled || !isFromStopSignal(error)) return this.fail(error);
    // A stop signal has killed the handler's child process. A service manager such as systemd signals this
    // worker too, so wait briefly: if the worker is stopping, the job was interrupted and has not failed.
    if (this.#worker.isStopping) return this.interrupt(error);
    startTimer(STOP_SIGNAL_DELAY, () => {
      if (this.#worker.isStopping) this.interrupt(error);
      else this.fail(error);
    });
  }

  /** A job that a custom worker has handed out counts as started, since the user may have done its work. */
  get #isUnstarted(): boolean {
    return this.phase === "claimed" && !this.onAnswer;
  }

  /** Settles how the claim ends, and aborts the handler if it is still running. The first decision stands. */
  #decide(outcome: Outcome<unknown>, report: Report): void {
    if (this.phase === "decided") return;
    this.phase = "decided";
    this.outcome = outcome;
    // The report may have to wait until the handler returns. Sent now, it would free the job's key and its
    // share of the task's concurrency too early, and the store would refuse the result of a running step.
    const isInUse = this.job.key !== null || this.task.concurrency || this.bridge.hasOpenSteps;
    if (this.#isHandlerRunning && isInUse) this.#heldReport = report;
    else this.#send(report);
    if (outcome.status === "cancelled") this.attempt.abort(outcome.reason);
    else this.attempt.abort(outcome.status === "failed" ? outcome.error : undefined);
  }

  /** Notes and progress are written first, since the store refuses them once the claim has ended. */
  #send(report: Report): void {
    this.#heldReport = undefined;
    const flushed = this.bridge.flushProgress();
    if (flushed) void flushed.then(() => this.#worker.onReport(this, report));
    else this.#worker.onReport(this, report);
  }
}

import type { AsyncResource } from "node:async_hooks";
import { type CleanupTracker, decideRestart } from "../../../actor/index.js";
import {
  decode,
  encodeResult,
  encodeThrown,
  hasCode,
  isEffect,
  JobwardenError,
  now,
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
import type { ClaimedJob, NewJob, Report } from "../../../store/index.js";
import { aboutJob } from "../../client/events.js";
import type { StoreClient } from "../../client/store-client.js";
import { readMeta } from "../../format/meta.js";
import { toStoredDuration } from "../../format/numbers.js";
import { resolvePolicy } from "../../format/policy.js";
import { MAX_ERROR_SIZE } from "../../format/values.js";
import type { Maker, MakerWait, WaitProgress } from "../../jobs/maker.js";
import { type Task, validate } from "../../tasks/registry.js";
import { type EndSpan, traceAttempt } from "../../tracing.js";
import type { WorkerSettings } from "../options.js";
import { JobWaits } from "../waits/job-waits.js";
import { type BridgeServices, ContextBridge } from "./context-bridge.js";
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
  /** A job has begun to wait for any other job, so its slot can be lent. */
  onBlocked(): void;
  /** The job has begun to wait for other stored jobs. */
  onWaitBegan(executor: JobExecutor): void;
  /** The job's aborted handler has not returned in time. */
  onAbandoned(executor: JobExecutor): void;
  /** The job's handler has returned or been abandoned. */
  onReleased(executor: JobExecutor): void;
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
  lender: WorkerSlotHolder | undefined = undefined;
  borrower: WorkerSlotHolder | undefined = undefined;
  readonly #worker: ExecutorOwner;
  readonly #bridge: ContextBridge;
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
    this.#bridge = new ContextBridge(worker, this);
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
    return this.#worker.settings.abandonAfter;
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
    const bridge = this.#bridge;
    const ctx = new StoredContext(attempt, bridge, bridge.bridge, client.settings.app).expose();
    const run = (endSpan: EndSpan | undefined) => {
      this.#endSpan = endSpan;
      attempt.run(JobExecutor.#callHandler, this, ctx, resolvePolicy(job.policy, task).timeout);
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

  /** Fails the attempt. The job is retried if its restart policy allows that, and otherwise fails. */
  fail(reason: unknown): void {
    if (this.phase === "decided") return;
    const { id, claim } = this.job;
    const outcome = { status: "failed", error: reason } as const;
    const delay = this.#isLastAttempt ? undefined : this.#retryDelay(reason);
    if (delay === undefined) {
      const error = encodeThrown(reason, MAX_ERROR_SIZE.final);
      this.#decide(outcome, { id, claim, type: "failed", error });
    } else {
      const error = encodeThrown(reason, MAX_ERROR_SIZE.retried);
      this.#decide(outcome, { id, claim, type: "retry", error, delay: toStoredDuration(delay) });
    }
  }

  /** Gives the job back to the store without spending an attempt. It keeps its place in the claim order. */
  releaseToStore(reason: unknown): void {
    const { id, claim } = this.job;
    const cause = this.#isUnstarted ? "unstarted" : "interrupted";
    this.#decide({ status: "cancelled", reason }, { id, claim, type: "release", delay: 0, cause });
  }

  /** Gives the job back to the store without spending an attempt, to run again after `ms`. */
  snooze(ms: number, reason: unknown): void {
    const { id, claim } = this.job;
    const delay = toStoredDuration(ms);
    this.#decide({ status: "cancelled", reason }, { id, claim, type: "release", delay });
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
    const wasSent = this.attempt.remote?.sendSignal(signal) ?? false;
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
    slots.block(this);
    this.#worker.onBlocked();
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    const { slots } = this.#worker;
    if (slots) slots.resume(this, resume, urgent);
    else resume();
  }

  /** The executor is passed as the attempt's input, which saves a closure for each job. */
  static #callHandler(given: unknown, ctx: StoredContext): unknown {
    const executor = given as JobExecutor;
    const { task, job } = executor;
    if (task.schema || job.meta?.includes('"flows"')) return executor.#prepareInputAndCall(ctx);
    return task.run?.(decode(job.input), ctx);
  }

  /** Puts the parents' results into a workflow job's input, and checks the input against the task's schema. */
  async #prepareInputAndCall(ctx: StoredContext): Promise<unknown> {
    const { task, job } = this;
    const { flows } = readMeta(job.meta);
    let input = decode(job.input);
    if (flows) input = await this.#bridge.fillInput(input, flows);
    try {
      input = (await validate(task, input, "The input")).value;
    } catch (error) {
      if (hasCode(error, "INVALID")) this.forbidRetry();
      throw error;
    }
    if (this.attempt.hasEnded) return undefined;
    const result = task.run?.(input, ctx);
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

  /** The wait before the next attempt, or undefined if there is to be none. */
  #retryDelay(reason: unknown): number | undefined {
    const decision = decideRestart(resolvePolicy(this.job.policy, this.task), {
      label: `Job ${this.id}`,
      reason,
      attempt: this.attempt.number,
      onBackoffError: (error) =>
        this.#worker.reportError(`The backoff of job ${this.id} threw`, error),
    });
    return "delay" in decision ? decision.delay : undefined;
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
    const isInUse = this.job.key !== null || this.task.concurrency || this.#bridge.hasOpenSteps;
    if (this.#isHandlerRunning && isInUse) this.#heldReport = report;
    else this.#send(report);
    if (outcome.status === "cancelled") this.attempt.abort(outcome.reason);
    else this.attempt.abort(outcome.status === "failed" ? outcome.error : undefined);
  }

  /** Notes and progress are written first, since the store refuses them once the claim has ended. */
  #send(report: Report): void {
    this.#heldReport = undefined;
    const flushed = this.#bridge.flushProgress();
    if (flushed) void flushed.then(() => this.#worker.onReport(this, report));
    else this.#worker.onReport(this, report);
  }
}

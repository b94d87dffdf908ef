import { type CleanupTracker, decideRestart } from "../../actor/index.js";
import {
  decode,
  encodeResult,
  encodeThrown,
  hasCode,
  isEffect,
  JobwardenError,
  now,
  resultRefused,
  runEffect,
  startTimer,
} from "../../base/index.js";
import {
  Attempt,
  type AttemptHost,
  type Bridge,
  type ContextJob,
  type Notes,
  type Outcome,
  StoredContext,
  type TaskBridge,
} from "../../job/index.js";
import type { ClaimedJob, NewJob, Report } from "../../store/index.js";
import { encodeNotes } from "../drafts.js";
import { labelOf } from "../events.js";
import { ERROR_SIZE } from "../job-info.js";
import { readMeta } from "../meta.js";
import { span } from "../names.js";
import type { Parts } from "../parts.js";
import { policyOf } from "../policy.js";
import type { JobsWait, Maker, OpenWait, Producer } from "../producer.js";
import { errorOf } from "../refusals.js";
import { type Task, validate } from "../tasks.js";
import { type EndSpan, traceAttempt } from "../tracing.js";
import { Journal } from "./journal.js";
import { isFromStopSignal, SIGNAL_SPREAD } from "./stop-signal.js";
import { StoredWaits } from "./stored-waits.js";
import { RunBridge } from "./task-bridge.js";

/** The worker, as a run sees it. */
export interface RunOwner {
  readonly id: string;
  readonly parts: Parts;
  readonly abandonAfter: number;
  readonly cleanup: CleanupTracker;
  readonly isStopping: boolean;
  /** Whether its caller gets each job's outcome, so that a failure need not be printed. */
  readonly returnsOutcomes: boolean;
  /** Takes the run's one report, to send to the store. */
  report(run: Run, report: Report): void;
  complain(what: string, error: unknown): void;
  blocked(run: Run): void;
  /** A job has begun to wait for other stored jobs. */
  waitBegan(run: Run): void;
  unblocks(run: Run, resume: () => void, urgent: boolean): void;
  /** Its aborted handler has not returned in time. */
  abandoned(run: Run): void;
  /** Its handler has returned or been given up on. */
  released(run: Run): void;
}

/** One claim of a stored job: its attempt, and the report that comes of it. */
export class Run implements AttemptHost, ContextJob, Maker {
  readonly job: ClaimedJob;
  readonly task: Task;
  readonly attempt: Attempt;
  /** `executed`: its handler has ended, and someone is to say by hand what came of it. */
  phase: "claimed" | "running" | "executed" | "decided" = "claimed";
  /** How its attempt ended. */
  outcome: Outcome<unknown> | undefined = undefined;
  /** Called when the store has answered its report. */
  onAnswer: ((accepted: boolean) => void) | undefined = undefined;
  duration = 0;
  /** Set once it has made or waited for another stored job. */
  waits: StoredWaits | undefined = undefined;
  readonly #owner: RunOwner;
  readonly #waited: number;
  #onExecuted: ((outcome: Outcome<unknown>) => void) | undefined = undefined;
  #held: Report | undefined = undefined;
  #isSeated = false;
  #isLastAttempt = false;
  #wasSignalled = false;
  #journal: Journal | undefined = undefined;
  #bridge: RunBridge | undefined = undefined;
  #endSpan: EndSpan | undefined = undefined;

  constructor(owner: RunOwner, job: ClaimedJob, task: Task, storeTime: number) {
    this.#owner = owner;
    this.job = job;
    this.task = task;
    this.#waited = Math.max(0, storeTime - job.runAt);
    this.attempt = new Attempt(this, job.spent + 1);
  }

  get id(): string {
    return String(this.job.id);
  }

  get jobId(): number {
    return this.job.id;
  }

  get parts(): Parts {
    return this.#owner.parts;
  }

  get producer(): Producer {
    return this.parts.producer;
  }

  get abandonAfter(): number {
    return this.#owner.abandonAfter;
  }

  get cleanup(): CleanupTracker {
    return this.#owner.cleanup;
  }

  get storesResult(): boolean {
    return this.task.host !== undefined;
  }

  readonly bridge: Bridge = (method, args, isRemote) => {
    if (isRemote && method === "outcome") this.#storedWaits.areOpaque = true;
    const ask = this.#taskBridge[method as keyof TaskBridge] as (
      ...args: unknown[]
    ) => Promise<unknown>;
    return ask.apply(this.#taskBridge, args);
  };

  /** Calls the handler. Its outcome is reported to the store, unless `onExecuted` is there to take it. */
  start(onExecuted?: (outcome: Outcome<unknown>) => void): void {
    const { job, task, attempt } = this;
    const { backend, subscriptions } = this.parts;
    this.phase = "running";
    this.#isSeated = true;
    this.#onExecuted = onExecuted;
    if (backend.events.hasListeners) {
      const event = { attempt: attempt.number, waited: this.#waited, worker: this.#owner.id };
      backend.events.emit({ type: "started", job: labelOf(job), ...event });
    }
    subscriptions.lookout.refresh(job.id);
    const ctx = new StoredContext(attempt, this, this.bridge, backend.settings.app).expose();
    this.duration = -now();
    traceAttempt(job, (endSpan) => {
      this.#endSpan = endSpan;
      attempt.run(Run.#handle, this, ctx, policyOf(job.policy, task).timeout);
    });
  }

  /** Ends the attempt without spending it. The job, if it is still ours, keeps its place in the claim order. */
  giveBack(reason: unknown): void {
    const { id, claim } = this.job;
    const cause = this.#isUntouched ? "unstarted" : "interrupted";
    this.#decide({ status: "cancelled", reason }, { id, claim, type: "release", delay: 0, cause });
  }

  /** Ends the attempt without spending it, for the job to run again after `delay`. */
  snooze(delay: number, reason: unknown): void {
    const { id, claim } = this.job;
    this.#decide(
      { status: "cancelled", reason },
      { id, claim, type: "release", delay: span(delay) },
    );
  }

  /** If this attempt fails, the job does, whatever attempts it has left. */
  forbidRetry(): void {
    this.#isLastAttempt = true;
  }

  /** Returns false if its handler has no process to take the signal. */
  sendSignal(signal: NodeJS.Signals): boolean {
    const wasSent = this.attempt.remote?.sendSignal(signal) ?? false;
    this.#wasSignalled ||= wasSent;
    return wasSent;
  }

  /** Ends it because its worker is stopping. A job that must not run twice cannot be given back. */
  interrupt(reason: unknown): void {
    if (this.#isUntouched || this.task.maxLosses !== 0) return this.giveBack(reason);
    this.forbidRetry();
    this.fail(
      new JobwardenError("WORKER_LOST", `Job ${this.id} was cut short, and may not run again`, {
        cause: reason,
      }),
    );
  }

  finish(value: unknown): void {
    const { id, claim } = this.job;
    try {
      const result = encodeResult(value, "The result", this.parts.backend.settings.maxSize);
      this.#decide({ status: "finished", value }, { id, claim, type: "finished", result });
    } catch (error) {
      // Another attempt would redo the work and come to the same result.
      this.forbidRetry();
      this.fail(resultRefused(error));
    }
  }

  fail(thrown: unknown): void {
    if (this.phase === "decided") return;
    const { id, claim, policy } = this.job;
    const complain = (error: unknown) =>
      this.#owner.complain(`The backoff of job ${id} threw`, error);
    const crash = {
      label: `Job ${id}`,
      reason: thrown,
      attempt: this.attempt.number,
      onBackoffError: complain,
    };
    const decision = this.#isLastAttempt
      ? { error: thrown }
      : decideRestart(policyOf(policy, this.task), crash);
    const delay = "delay" in decision ? decision.delay : undefined;
    const error = encodeThrown(thrown, delay === undefined ? ERROR_SIZE.final : ERROR_SIZE.retried);
    this.#decide(
      { status: "failed", error: thrown },
      delay === undefined
        ? { id, claim, type: "failed", error }
        : { id, claim, type: "retry", error, delay: span(delay) },
    );
  }

  addNotes(fields: Notes): void {
    this.#writer.note(encodeNotes(fields, this.parts.backend.settings.maxSize));
  }

  setProgress(percent: number): void {
    this.#writer.progress(percent);
  }

  made(jobs: NewJob[], ids: number[]): void {
    this.#storedWaits.noteMade(jobs, ids);
  }

  beginWait(ids: readonly number[], wait: JobsWait): OpenWait {
    const open = this.#storedWaits.add(ids, wait);
    this.#owner.waitBegan(this);
    return open;
  }

  attemptEnded(failed: boolean, result: unknown): void {
    if (!this.#isSeated) return;
    this.duration += now();
    this.#endSpan?.(failed && this.outcome?.status !== "cancelled" ? { error: result } : undefined);
    this.#owner.unblocks(this, () => {}, true);
    const { host, maxLosses } = this.task;
    if (this.#onExecuted) {
      if (this.phase === "running") this.phase = "executed";
      this.#onExecuted(
        failed ? { status: "failed", error: result } : { status: "finished", value: result },
      );
    } else if (!failed) this.finish(result);
    // The module is at fault, not the job, and the worker claims no more of it until it loads.
    else if (host?.isReady === false && maxLosses !== 0) this.giveBack(result);
    else if (!this.#wasSignalled && isFromStopSignal(result)) this.#failUnlessStopping(result);
    else this.fail(result);
  }

  attemptThrewLate(error: unknown): void {
    this.#owner.complain(`Job ${this.id} threw after it was aborted`, error);
  }

  attemptReleased(how: "returned" | "abandoned" | "unstarted"): void {
    if (!this.#isSeated) return;
    if (how === "abandoned") this.#owner.abandoned(this);
    this.#isSeated = false;
    if (this.#held) this.#send(this.#held);
    this.#owner.released(this);
  }

  attemptWaits(): void {
    this.#owner.blocked(this);
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    this.#owner.unblocks(this, resume, urgent);
  }

  static #handle(given: unknown, ctx: StoredContext): unknown {
    const run = given as Run;
    const { task, job } = run;
    if (task.schema || job.meta?.includes('"flows"')) return run.#prepareAndRun(ctx);
    return task.run?.(decode(job.input), ctx);
  }

  async #prepareAndRun(ctx: StoredContext): Promise<unknown> {
    const { task, job } = this;
    const { flows } = readMeta(job.meta);
    let input = decode(job.input);
    if (flows) input = await this.#taskBridge.fill(input, flows);
    try {
      input = (await validate(task, input, "The input")).value;
    } catch (error) {
      if (hasCode(error, "INVALID")) this.forbidRetry();
      throw error;
    }
    if (this.attempt.hasEnded) return undefined;
    const result = task.run?.(input, ctx);
    if (!isEffect(result)) return result;
    this.#storedWaits.areOpaque = true;
    return runEffect(result, ctx.signal);
  }

  get #storedWaits(): StoredWaits {
    this.waits ??= new StoredWaits(this.job, this.task);
    return this.waits;
  }

  /** A service manager signals every process at once. That is a stop of the worker, and no failure of the job. */
  #failUnlessStopping(error: unknown): void {
    if (this.#owner.isStopping) return this.interrupt(error);
    startTimer(SIGNAL_SPREAD, () => {
      if (this.#owner.isStopping) this.interrupt(error);
      else this.fail(error);
    });
  }

  /** A job that was handed out to be done by hand may have been done, whatever its phase. */
  get #isUntouched(): boolean {
    return this.phase === "claimed" && !this.onAnswer;
  }

  get #taskBridge(): RunBridge {
    this.#bridge ??= new RunBridge(this);
    return this.#bridge;
  }

  get #writer(): Journal {
    const { backend, subscriptions } = this.parts;
    this.#journal ??= new Journal(this.job, (update) =>
      backend.update(update).then(
        (applied) => {
          if (applied) subscriptions.lookout.refresh(update.id);
          else this.giveBack(errorOf(`Job ${this.id}`, { refused: "fenced" }));
        },
        (error) =>
          this.#owner.complain(`The notes or progress of job ${this.id} were not stored`, error),
      ),
    );
    return this.#journal;
  }

  #decide(outcome: Outcome<unknown>, report: Report): void {
    if (this.phase === "decided") return;
    this.phase = "decided";
    this.outcome = outcome;
    // The report frees the job's key and its task's slot, which an aborted handler is still using. It also
    // ends the claim, under which a step that is still running has to be stored.
    const isInUse = this.job.key !== null || this.task.concurrency || this.#bridge?.hasOpenSteps;
    if (this.#isSeated && isInUse) this.#held = report;
    else this.#send(report);
    this.attempt.abort(
      outcome.status === "cancelled"
        ? outcome.reason
        : "error" in outcome
          ? outcome.error
          : undefined,
    );
  }

  #send(report: Report): void {
    this.#held = undefined;
    if (this.#journal) void this.#journal.flush().then(() => this.#owner.report(this, report));
    else this.#owner.report(this, report);
  }
}

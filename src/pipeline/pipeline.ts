import {
  type Blocker,
  type Caller,
  currentCaller,
  deferCheck,
  IdleWaiters,
  ServiceProcess,
  type WaitOptions,
} from "../actor/index.js";
import {
  type Checked,
  detached,
  duration,
  holdProcess,
  JobwardenError,
  readOptions,
  releaseProcess,
  reportTo,
  suggest,
  text,
  wholeNumber,
} from "../base/index.js";
import { checkSource, ResultIterator, type Source, StopReport } from "../job/index.js";
import type { PoolWorker } from "../pool/index.js";
import type { Pipeline, PipelineStats } from "./api.js";
import type { Execution, ExecutionOwner, Step } from "./execution/execution.js";
import { PushExecution } from "./execution/push-execution.js";
import { RunExecution } from "./execution/run-execution.js";
import { ItemJob, type ItemJobOwner } from "./item-job.js";
import { type PipelineOptions, pipelineChecks, pushChecks, runChecks } from "./options.js";
import { Stage } from "./steps/stage.js";

/**
 * Implements `Pipeline`: builds the list of steps, creates the executions and stops them. Values are
 * untyped here: the `Pipeline` interface ties each stage's input to the output of the one before.
 */
class PipelineProcess extends ServiceProcess implements ExecutionOwner, ItemJobOwner {
  protected readonly kind = "Pipeline";
  readonly steps: readonly Step[];
  readonly hasSplit: boolean;
  readonly onError: PipelineOptions["onError"];
  stopReport: StopReport | undefined;
  readonly idleWaiters = new IdleWaiters(() => {
    for (const execution of this.#executions) if (!execution.isIdle) return false;
    return true;
  });
  readonly #options: Checked<typeof pipelineChecks>;
  readonly #stages: Stage[];
  readonly #executions = new Set<Execution>();
  #sharedExecution: PushExecution | undefined;
  /** `"extended"`: a step was added, and the longer pipeline has replaced this one. */
  #usage: "unused" | "used" | "extended" = "unused";
  #isDraining = false;

  constructor(options: Checked<typeof pipelineChecks>, steps: readonly Step[]) {
    super(options.name);
    this.steps = steps;
    this.hasSplit = steps.some(({ kind }) => kind === "split");
    this.onError = options.onError;
    this.#options = options;
    this.#stages = steps.filter((step) => step instanceof Stage);
  }

  stage(name: unknown, handler: unknown, options?: unknown): unknown {
    return this.#addStage("stage", name, handler, options);
  }

  filter(name: unknown, handler: unknown, options?: unknown): unknown {
    return this.#addStage("filter", name, handler, options);
  }

  split(name: unknown, handler: unknown, options?: unknown): unknown {
    return this.#addStage("split", name, handler, options);
  }

  batch(size: unknown, wait: unknown): unknown {
    return this.#extend({
      kind: "batch",
      size: wholeNumber(1)(size, "batch: size"),
      wait: duration(wait, "batch: wait"),
    });
  }

  push(item: unknown, options?: unknown): unknown {
    const { link, signal } = readOptions("push", options, pushChecks);
    const caller = currentCaller();
    const isFromHandler = this.#admit(caller);
    // A handler may await the item that it pushes. In the shared buffers, that item could be stuck behind
    // the handler's own, so it gets an execution to itself.
    const execution = isFromHandler
      ? this.#register(new PushExecution(this, { isShared: false }))
      : this.#getSharedExecution();
    if (execution.isFull && !signal?.aborted) {
      const state = `its first stage is full and maxWaiting is ${this.#options.maxWaiting}`;
      throw new JobwardenError("FULL", `${this.label} cannot take another item: ${state}`);
    }
    const job = new ItemJob(item, this);
    execution.add(job);
    if (isFromHandler) execution.close();
    job.proxy.linkTo(caller, link, signal);
    return job;
  }

  run(source: Source<unknown>, options?: unknown): unknown {
    checkSource(source, "run: source");
    const read = readOptions("run", options, runChecks);
    this.#admit(currentCaller());
    const execution: RunExecution = new RunExecution(this, source, read, () => {
      this.#register(execution);
      if (this.isStopping && !this.#isWithin(execution.caller))
        execution.abort(this.#stoppedError());
    });
    return new ResultIterator("run", execution);
  }

  async room(options?: WaitOptions): Promise<void> {
    const caller = currentCaller();
    if (!this.#admit(caller))
      await this.#getSharedExecution().room.wait(options, () => this.#admit(caller));
  }

  async idle(options?: WaitOptions): Promise<void> {
    this.#refuseIfExtended();
    await this.idleWaiters.wait(options, () => this.blockers());
  }

  stats(): PipelineStats {
    this.#refuseIfExtended();
    const stages = this.#stageStats();
    const [slowest] = stages.toSorted((a, b) => b.backlogMs - a.backlogMs);
    const bottleneck = slowest?.backlogMs ? slowest.name : undefined;
    return { waiting: this.#sharedExecution?.waiting ?? 0, bottleneck, stages };
  }

  workers(name: string): PoolWorker[] {
    this.#refuseIfExtended();
    const stage = this.#findStage(text(name, "workers: stage"));
    if (stage) return stage.pool.workers();
    const known = this.#stages.map((each) => each.name);
    const message = `${this.label} has no stage "${name}". ${suggest(name, known)}`;
    throw new JobwardenError("NOT_FOUND", message);
  }

  override blockers(): Blocker[] {
    return [...this.#executions].flatMap((execution) => execution.blockers());
  }

  executionEnded(execution: Execution): void {
    this.#executions.delete(execution);
    if (this.#executions.size === 0) this.#endDrain();
  }

  protected drain(): void {
    this.#isDraining = true;
    // A pipeline that is being extended passes its stages to the longer one, so they are not stopping.
    if (this.#usage !== "extended") this.#beginStopReport();
    // Waiting for the last item must keep the process open, or `stop` might never resolve.
    holdProcess();
    for (const execution of this.#executions) {
      // A run that one of the handlers started goes on, so that the handler can finish.
      if (!(execution instanceof RunExecution && this.#isWithin(execution.caller)))
        execution.drain(this.#stoppedError());
    }
    if (this.#executions.size === 0) this.#endDrain();
  }

  protected abort(): void {
    const stopped = this.#stoppedError();
    for (const execution of this.#executions) execution.abort(stopped);
    this.#trackAbortedHandlers();
    // The deadline has passed: handlers and sources get one turn of the event loop to end.
    deferCheck(() => {
      this.#endDrain();
      this.stopReport?.send();
    });
  }

  protected describe() {
    return {
      counts: { waiting: this.#sharedExecution?.waiting ?? 0 },
      children: this.#stageStats().map(({ name, concurrency, running, waiting, blocked }) => ({
        id: name,
        kind: "stage",
        state: running > 0 ? "busy" : "idle",
        counts: { concurrency, running, waiting, blocked },
        children: [],
      })),
    };
  }

  #addStage(kind: Stage["kind"], given: unknown, handler: unknown, options: unknown): unknown {
    const name = text(given, `${kind}: name`);
    if (this.#findStage(name)) {
      throw new JobwardenError("INVALID", `${this.label} already has a stage "${name}"`);
    }
    return this.#extend(detached(() => new Stage(kind, name, handler, options, this.#options)));
  }

  #extend(step: Step): PipelineProcess {
    this.#refuseIfExtended();
    if (this.#usage === "used" || this.isStopping) {
      const message = `${this.label} has been used: add all its stages before the first item`;
      throw new JobwardenError("INVALID", message);
    }
    this.#usage = "extended";
    this.exit();
    return new PipelineProcess(this.#options, [...this.steps, step]);
  }

  #refuseIfExtended(): void {
    if (this.#usage !== "extended") return;
    const remedy = "use the one that stage, filter, split or batch returned";
    throw new JobwardenError("INVALID", `${this.label} has been extended: ${remedy}`);
  }

  /** Throws unless this caller may submit items. Returns whether it runs within one of the stages' handlers. */
  #admit(caller: Caller | undefined): boolean {
    this.#refuseIfExtended();
    const isFromHandler = this.#isWithin(caller);
    if (this.isStopping && !isFromHandler) throw this.#stoppedError();
    this.#usage = "used";
    return isFromHandler;
  }

  #isWithin(caller: Caller | undefined): boolean {
    return caller !== undefined && this.#stages.some(({ pool }) => pool.isWithin(caller));
  }

  /** Creates it on first use, outside any caller's async context: its batches mix the items of many callers. */
  #getSharedExecution(): PushExecution {
    this.#sharedExecution ??= this.#register(
      detached(
        () => new PushExecution(this, { isShared: true, maxWaiting: this.#options.maxWaiting }),
      ),
    );
    return this.#sharedExecution;
  }

  #register<Kind extends Execution>(execution: Kind): Kind {
    this.#executions.add(execution);
    return execution;
  }

  #findStage(name: string): Stage | undefined {
    return this.#stages.find((stage) => stage.name === name);
  }

  #stageStats(): PipelineStats["stages"] {
    return this.#stages.map((stage) => {
      const stepIndex = this.steps.indexOf(stage);
      const buffered = [...this.#executions].flatMap(
        ({ buffers }) => buffers[stepIndex]?.elements ?? [],
      );
      return stage.stats(buffered.filter(({ isReady }) => isReady).length);
    });
  }

  #stoppedError(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.label} has stopped`);
  }

  #beginStopReport(): void {
    this.stopReport = new StopReport(this.label, (what, error) =>
      reportTo(this.onError, what, error, undefined),
    );
    for (const { pool } of this.#stages) {
      pool.scheduler.reporter.stopReport = this.stopReport;
      pool.scheduler.cleanup.isExiting = true;
    }
  }

  /** Lets a supervisor wait for the aborted handlers that have not returned. */
  #trackAbortedHandlers(): void {
    for (const { pool } of this.#stages) this.cleanup.include(pool.scheduler.cleanup);
  }

  #endDrain(): void {
    if (!this.#isDraining) return;
    this.#isDraining = false;
    releaseProcess();
    for (const { pool } of this.#stages) pool.close();
    this.stopReport?.sendSoon();
    this.#trackAbortedHandlers();
    this.markStopped();
  }
}

/**
 * Creates a pipeline with no steps, whose items are of type `In`. While idle it does not hold the
 * process open.
 *
 * @example
 * ```ts
 * import { pipeline } from "jobwarden";
 *
 * const line = pipeline<string>()
 *   .split("words", (text) => text.split(" "))
 *   .stage("upper", async (word) => word.toUpperCase(), { concurrency: 4, attempts: 3 });
 * for await (const word of line.run(["one two", "three"])) console.log(word);
 * console.log(await line.push("four five"));
 * await line.stop();
 * ```
 */
export function pipeline<In>(options?: PipelineOptions): Pipeline<In> {
  return new PipelineProcess(readOptions("pipeline", options, pipelineChecks), []) as Pipeline<In>;
}

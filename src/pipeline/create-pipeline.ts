import {
  type Blocker,
  type Caller,
  currentCaller,
  deferCheck,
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
import type { Flow, Plan } from "./flow.js";
import { ItemJob } from "./item-job.js";
import { type PipelineOptions, pipelineChecks, pushChecks, runChecks } from "./options.js";
import type { Pipeline, PipelineStats } from "./pipeline.js";
import { PushFlow } from "./push-flow.js";
import { RunFlow } from "./run-flow.js";
import { Stage } from "./stage.js";

/** A pipeline's face. Values are untyped inside: the `Pipeline` interface ties each stage to the next. */
class PipelineProcess extends ServiceProcess implements Plan {
  protected readonly kind = "Pipeline";
  readonly steps: Plan["steps"];
  readonly splits: boolean;
  readonly onError: Plan["onError"];
  stopReport: StopReport | undefined;
  readonly #options: Checked<typeof pipelineChecks>;
  readonly #stages: Stage[];
  readonly #flows = new Set<Flow>();
  #pushes: PushFlow | undefined;
  #use: "none" | "running" | "extended" = "none";
  #isDraining = false;

  constructor(options: Checked<typeof pipelineChecks>, steps: Plan["steps"]) {
    super(options.name);
    this.steps = steps;
    this.splits = steps.some(({ kind }) => kind === "split");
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
    const isOwn = this.#admit(caller);
    // A handler may wait for what it pushes, which therefore must not queue behind its own item.
    const flow = isOwn ? this.#enrol(new PushFlow(this, undefined, false)) : this.#sharedFlow();
    if (flow.isFull && !signal?.aborted) {
      const state = `its first stage is full and maxWaiting is ${this.#options.maxWaiting}`;
      throw new JobwardenError("FULL", `${this.label} cannot take another item: ${state}`);
    }
    const job = new ItemJob(item, this);
    flow.add(job);
    if (isOwn) flow.close();
    job.proxy.linkTo(caller, link, signal);
    return job;
  }

  run(source: Source<unknown>, options?: unknown): unknown {
    checkSource(source, "run: source");
    const read = readOptions("run", options, runChecks);
    this.#admit(currentCaller());
    const flow: RunFlow = new RunFlow(this, source, read, () => {
      this.#enrol(flow);
      if (this.isStopping && !this.#isWithin(flow.caller)) flow.abort(this.#stopped());
    });
    return new ResultIterator("run", flow);
  }

  async room(options?: WaitOptions): Promise<void> {
    const caller = currentCaller();
    if (!this.#admit(caller))
      await this.#sharedFlow().producers.wait(options, () => this.#admit(caller));
  }

  stats(): PipelineStats {
    this.#refuseIfExtended();
    const stages = this.#stageStats();
    const [slowest] = stages.toSorted((a, b) => b.backlogMs - a.backlogMs);
    const bottleneck = slowest?.backlogMs ? slowest.name : undefined;
    return { waiting: this.#pushes?.waiting ?? 0, bottleneck, stages };
  }

  workers(name: string): PoolWorker[] {
    this.#refuseIfExtended();
    const stage = this.#find(text(name, "workers: stage"));
    if (stage) return stage.pool.workers();
    const known = this.#stages.map((each) => each.name);
    const message = `${this.label} has no stage "${name}". ${suggest(name, known)}`;
    throw new JobwardenError("NOT_FOUND", message);
  }

  override blockers(): Blocker[] {
    return [...this.#flows].flatMap((flow) => flow.blockers());
  }

  flowEnded(flow: Flow): void {
    this.#flows.delete(flow);
    if (this.#flows.size === 0) this.#endDrain();
  }

  protected drain(): void {
    this.#isDraining = true;
    // A pipeline that is being extended hands its stages on to the longer one.
    if (this.#use !== "extended") this.#beginStopReport();
    // Waiting for the last item must keep the process open, or `stop` might never resolve.
    holdProcess();
    for (const flow of this.#flows) {
      // A run inside one of the handlers is part of the work to be finished.
      if (!(flow instanceof RunFlow && this.#isWithin(flow.caller))) flow.drain(this.#stopped());
    }
    if (this.#flows.size === 0) this.#endDrain();
  }

  protected abort(): void {
    const stopped = this.#stopped();
    for (const flow of this.#flows) flow.abort(stopped);
    this.#includeHandlers();
    // A deadline is firm: handlers and sources get one turn to end, and no more.
    deferCheck(() => {
      this.#endDrain();
      this.stopReport?.send();
    });
  }

  protected describe() {
    return {
      counts: { waiting: this.#pushes?.waiting ?? 0 },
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
    if (this.#find(name)) {
      throw new JobwardenError("INVALID", `${this.label} already has a stage "${name}"`);
    }
    return this.#extend(detached(() => new Stage(kind, name, handler, options, this.onError)));
  }

  #extend(step: Plan["steps"][number]): PipelineProcess {
    this.#refuseIfExtended();
    if (this.#use === "running" || this.isStopping) {
      const message = `${this.label} has been used: add all its stages before the first item`;
      throw new JobwardenError("INVALID", message);
    }
    this.#use = "extended";
    this.exit();
    return new PipelineProcess(this.#options, [...this.steps, step]);
  }

  #refuseIfExtended(): void {
    if (this.#use !== "extended") return;
    const remedy = "use the one that stage, filter, split or batch returned";
    throw new JobwardenError("INVALID", `${this.label} has been extended: ${remedy}`);
  }

  /** Throws unless it takes items from this caller. Returns whether that is one of its own handlers. */
  #admit(caller: Caller | undefined): boolean {
    this.#refuseIfExtended();
    const isOwn = this.#isWithin(caller);
    if (this.isStopping && !isOwn) throw this.#stopped();
    this.#use = "running";
    return isOwn;
  }

  #isWithin(caller: Caller | undefined): boolean {
    return caller !== undefined && this.#stages.some(({ pool }) => pool.isWithin(caller));
  }

  /** Its batches mix the items of many callers, so it has the async context of none. */
  #sharedFlow(): PushFlow {
    this.#pushes ??= this.#enrol(
      detached(() => new PushFlow(this, this.#options.maxWaiting, true)),
    );
    return this.#pushes;
  }

  #enrol<Kind extends Flow>(flow: Kind): Kind {
    this.#flows.add(flow);
    return flow;
  }

  #find(name: string): Stage | undefined {
    return this.#stages.find((stage) => stage.name === name);
  }

  #stageStats(): PipelineStats["stages"] {
    return this.#stages.map((stage) => {
      const position = this.steps.indexOf(stage);
      const held = [...this.#flows].flatMap(({ segments }) => segments[position]?.parcels ?? []);
      return stage.stats(held.filter(({ isReady }) => isReady).length);
    });
  }

  #stopped(): JobwardenError {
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

  #includeHandlers(): void {
    for (const { pool } of this.#stages) this.cleanup.include(pool.scheduler.cleanup);
  }

  #endDrain(): void {
    if (!this.#isDraining) return;
    this.#isDraining = false;
    releaseProcess();
    for (const { pool } of this.#stages) pool.close();
    this.stopReport?.sendSoon();
    this.#includeHandlers();
    this.markStopped();
  }
}

/** Begins a pipeline whose items are of type `In`. While idle it does not hold the process open. */
export function pipeline<In>(options?: PipelineOptions): Pipeline<In> {
  return new PipelineProcess(readOptions("pipeline", options, pipelineChecks), []) as Pipeline<In>;
}

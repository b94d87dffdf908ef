import type { Blocker, Caller } from "../actor/index.js";
import { exited, reportTo } from "../base/index.js";
import { JobActor, type JobEvent, JobProxy, type ProxiedJob, type Remote } from "../job/index.js";
import { type PoolJob, refuseKeyDeadlock } from "../pool/index.js";
import type { Element, SplitPath } from "./element.js";
import type { PipelineOptions } from "./options.js";

/** What an item job needs of its pipeline. */
export interface ItemJobOwner {
  /** Whether any step is a `split`. The job then finishes with an array of outputs. */
  readonly hasSplit: boolean;
  readonly onError: PipelineOptions["onError"];
}

interface Output {
  readonly path: SplitPath;
  readonly value: unknown;
}

function compareByPath({ path: a }: Output, { path: b }: Output): number {
  const firstDifference = a.findIndex((index, depth) => index !== b[depth]);
  return (a[firstDifference] ?? 0) - (b[firstDifference] ?? 0);
}

/**
 * The job that `push` returns. It runs no handler of its own: it collects the item's outputs, and
 * finishes when the last of the item's elements has left the pipeline.
 */
export class ItemJob extends JobActor implements ProxiedJob {
  readonly proxy: JobProxy = new JobProxy(this);
  /** The elements in the pipeline that come from this item. */
  readonly elements = new Set<Element>();
  readonly #owner: ItemJobOwner;
  #outputs: Output[] = [];

  constructor(item: unknown, owner: ItemJobOwner) {
    super(item);
    this.#owner = owner;
  }

  override get startsIn(): number {
    return this.#stageJobs[0]?.startsIn ?? 0;
  }

  override get remote(): Remote | undefined {
    return this.#stageJobs.find((job) => job.remote)?.remote;
  }

  override refuseDeadlock(waiter: Caller): void {
    for (const job of this.#stageJobs) refuseKeyDeadlock(job, waiter);
  }

  override blockers(): Blocker[] {
    return this.#stageJobs.flatMap((job) => job.blockers());
  }

  /** Shows a stage job's start, progress or retry as this job's own. Other events are ignored. */
  forwardEvent(event: JobEvent): void {
    if (this.isDown) return;
    if (event.type === "started") this.state = "running";
    if (event.type === "progress") this.setProgress(event.percent);
    else if (event.type === "started" || event.type === "retrying") this.emit(event);
  }

  addOutput(path: SplitPath, value: unknown): void {
    this.#outputs.push({ path, value });
  }

  /** Finishes the job if that was its last element. */
  elementDropped(element: Element): void {
    if (!this.elements.delete(element) || this.elements.size > 0) return;
    const values = this.#outputs.sort(compareByPath).map(({ value }) => value);
    this.finish(this.#owner.hasSplit ? values : values[0]);
  }

  attemptFailed(error: unknown): void {
    this.fail(error);
  }

  report(what: string, error: unknown): void {
    reportTo(this.#owner.onError, what, error, this);
  }

  /** Only stage jobs are restarted. Restarting an item would repeat the work of its earlier stages. */
  protected crashed(reason: unknown): void {
    this.attemptFailed(exited(this.label, reason));
  }

  protected ended(): void {
    const elements = [...this.elements];
    this.elements.clear();
    this.#outputs = [];
    const reason = this.isFinished ? undefined : this.result;
    for (const element of elements) element.itemJobEnded(this, reason);
    this.proxy.jobEnded();
  }

  get #stageJobs(): PoolJob[] {
    return [...this.elements].flatMap(({ stageJob }) => stageJob ?? []);
  }
}

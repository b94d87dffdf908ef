import type { Blocker, Caller } from "../actor/index.js";
import { exited, reportTo } from "../base/index.js";
import { JobActor, type JobEvent, JobProxy, type ProxiedJob, type Remote } from "../job/index.js";
import { type PoolJob, refuseKeyDeadlock } from "../pool/index.js";
import type { Plan } from "./flow.js";
import type { Parcel, Path } from "./parcel.js";

interface Output {
  readonly path: Path;
  readonly value: unknown;
}

function byPath({ path: a }: Output, { path: b }: Output): number {
  const fork = a.findIndex((index, depth) => index !== b[depth]);
  return (a[fork] ?? 0) - (b[fork] ?? 0);
}

/** A pushed item's job: its way back through a one-way chain. It finishes when its last parcel is gone. */
export class ItemJob extends JobActor implements ProxiedJob {
  readonly proxy: JobProxy = new JobProxy(this);
  readonly parcels = new Set<Parcel>();
  readonly #plan: Plan;
  #outputs: Output[] = [];

  constructor(item: unknown, plan: Plan) {
    super(item);
    this.#plan = plan;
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

  /** Passes on what happens to it in a stage, short of the end. */
  relay(event: JobEvent): void {
    if (this.isDown) return;
    if (event.type === "started") this.state = "running";
    if (event.type === "progress") this.setProgress(event.percent);
    else if (event.type === "started" || event.type === "retrying") this.emit(event);
  }

  addOutput(path: Path, value: unknown): void {
    this.#outputs.push({ path, value });
  }

  parcelGone(parcel: Parcel): void {
    if (!this.parcels.delete(parcel) || this.parcels.size > 0) return;
    const values = this.#outputs.sort(byPath).map(({ value }) => value);
    this.finish(this.#plan.splits ? values : values[0]);
  }

  attemptFailed(error: unknown): void {
    this.fail(error);
  }

  /** Only a stage's job is restarted: an item cannot take back what earlier stages did. */
  protected crashed(reason: unknown): void {
    this.attemptFailed(exited(this.label, reason));
  }

  report(what: string, error: unknown): void {
    reportTo(this.#plan.onError, what, error, this);
  }

  protected ended(): void {
    const parcels = [...this.parcels];
    this.parcels.clear();
    this.#outputs = [];
    for (const parcel of parcels) parcel.withdraw(this, this.isFinished ? undefined : this.result);
    this.proxy.jobEnded();
  }

  get #stageJobs(): PoolJob[] {
    return [...this.parcels].flatMap(({ job }) => job ?? []);
  }
}

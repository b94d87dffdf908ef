import type { ServiceProcess } from "../actor/index.js";
import { Emitter, JobwardenError, reportTo } from "../base/index.js";
import { abandonedError, type JobActor, type JobEvent, type StopReport } from "../job/index.js";
import { POOL_EVENTS, type PoolEvent } from "./api.js";
import type { PoolOptions } from "./options.js";

/** The pool, or the pipeline stage, that jobs belong to. */
export type PoolIdentity = PoolEvent["pool"] & Pick<ServiceProcess, "label" | "isStopping">;

/** Everything that a pool tells its user: events, totals, and errors that reached nobody else. */
export class PoolReporter {
  readonly pool: PoolIdentity;
  readonly events: Emitter<PoolEvent>;
  readonly totals = { finished: 0, failed: 0, cancelled: 0, retried: 0, abandoned: 0 };
  /** Set once the pool or pipeline is stopping. Work that the stop cuts off is reported together. */
  stopReport: StopReport | undefined = undefined;
  private readonly onError: PoolOptions["onError"];

  constructor(pool: PoolIdentity, onError: PoolOptions["onError"]) {
    this.pool = pool;
    this.onError = onError;
    this.events = new Emitter("jobwarden:pool", POOL_EVENTS, (error) =>
      this.reportError(`A listener of ${pool.label} threw`, error),
    );
  }

  emit(job: JobActor, event: JobEvent | { type: "enqueued" | "abandoned" }): void {
    if (!this.events.hasListeners) return;
    const { pool } = this;
    if (event.type === "failed") this.events.emit({ job, pool, ...event, input: job.payload });
    else this.events.emit({ job, pool, ...event });
  }

  /** Call it once the job's whole batch has been added, since a listener may submit or cancel. */
  emitEnqueued(job: JobActor): void {
    if (this.events.hasListeners && !job.isDown) this.emit(job, { type: "enqueued" });
  }

  reportError(what: string, error: unknown, job?: JobActor): void {
    reportTo(this.onError, what, error, job);
  }

  /** Reports a handler that was aborted with `reason` and has not returned in time. */
  reportAbandoned(job: JobActor, reason: unknown): void {
    if (this.stopReport) this.stopReport.addAbandoned();
    else job.report("A handler was abandoned", abandonedError(job.label, reason));
  }

  stoppedError(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.pool.label} has stopped`);
  }
}

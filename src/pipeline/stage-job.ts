import type { JobEvent, Notes } from "../job/index.js";
import { PoolJob, refuseKeyDeadlock, type Submission } from "../pool/index.js";
import type { Parcel } from "./parcel.js";
import type { Stage } from "./stage.js";

/** A parcel's job in one stage. What its handler reports shows on the jobs of the pushed items. */
export class StageJob extends PoolJob {
  readonly parcel: Parcel;
  hasStarted = false;

  constructor(stage: Stage, submission: Submission, parcel: Parcel) {
    super(stage.pool.scheduler, submission, parcel.value);
    this.parcel = parcel;
  }

  override get hasListeners(): boolean {
    return this.parcel.claims !== undefined || super.hasListeners;
  }

  override get isWaitedFor(): boolean {
    const { claims } = this.parcel;
    return !claims || [...claims.keys()].some((item) => item.awaiter);
  }

  override emit(event: JobEvent): void {
    super.emit(event);
    if (!this.isDown) for (const item of this.parcel.claims?.keys() ?? []) item.relay(event);
  }

  override addNotes(fields: Notes): void {
    super.addNotes(fields);
    for (const item of this.parcel.claims?.keys() ?? []) item.addNotes(fields);
  }

  /** Fails with `DEADLOCK` if its key is held by a handler that waits for its run or its item. */
  failIfDeadlocked(): void {
    if (!this.needsKey) return;
    const { claims } = this.parcel;
    const waiters = claims ? [...claims.keys()].map((item) => item.awaiter) : [this.submission];
    try {
      for (const waiter of waiters) if (waiter?.caller) refuseKeyDeadlock(this, waiter.caller);
    } catch (deadlock) {
      this.fail(deadlock);
    }
  }
}

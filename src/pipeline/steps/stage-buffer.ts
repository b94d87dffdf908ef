import type { Blocker } from "../../actor/index.js";
import { copyScope, List } from "../../base/index.js";
import { checkSource } from "../../job/index.js";
import type { BatchObserver } from "../../pool/index.js";
import type { Flow, Receiver, Segment } from "../execution/execution.js";
import type { Parcel } from "../element.js";
import { PartReader } from "./split-buffer.js";
import type { Stage } from "./stage.js";
import { StageError } from "../stage-error.js";
import { StageJob } from "./stage-job.js";

/**
 * One flow's buffer at one stage. A parcel holds a place in it from its arrival until the next
 * segment takes it, but a slot of the pool only while its handler runs.
 */
export class StageSegment implements Segment, BatchObserver {
  readonly #stage: Stage;
  readonly #position: number;
  readonly #flow: Flow;
  readonly #next: Receiver;
  readonly #keepsOrder: boolean;
  /** In the order of leaving. A parcel joins on arrival if order is kept, and otherwise when done. */
  readonly #line = new List<Parcel>();
  readonly #unlined = new List<Parcel>();
  /** Those whose parts are being read. */
  readonly #pouring = new List<Parcel>();
  readonly #mostOverflow: number;
  /** Those whose first attempt has not begun. */
  #unstarted = 0;

  constructor(
    stage: Stage,
    flow: Flow,
    next: Receiver,
    settings: { position: number; keepsOrder: boolean; mostOverflow: number },
  ) {
    this.#stage = stage;
    this.#flow = flow;
    this.#next = next;
    this.#position = settings.position;
    this.#keepsOrder = settings.keepsOrder;
    this.#mostOverflow = settings.mostOverflow;
    if (settings.mostOverflow > 0) stage.onSlotChange = () => flow.wake();
  }

  get size(): number {
    return this.#line.size + this.#unlined.size + this.#pouring.size;
  }

  get capacity(): number {
    return this.#stage.capacity;
  }

  get overflow(): number {
    return Math.max(0, this.size - this.#stage.capacity);
  }

  get room(): number {
    const { size } = this;
    const stage = this.#stage;
    if (size < stage.capacity || this.overflow >= this.#mostOverflow) return stage.capacity - size;
    // With a slot idle, the items that have not started are waiting for their keys.
    return stage.hasIdleSlot && size - this.#unstarted < stage.capacity ? 1 : 0;
  }

  get parcels(): Parcel[] {
    return [this.#pouring, this.#line, this.#unlined].flatMap((list) => list.toArray());
  }

  blockers(): Blocker[] {
    return this.#stage.pool.scheduler.blockers(this);
  }

  accept(parcel: Parcel): void {
    parcel.isReady = false;
    parcel.place = (this.#keepsOrder ? this.#line : this.#unlined).push(parcel);
    // Only the first job of an origin, and a key function, have to be in the origin's context.
    if (parcel.origin.submissions[this.#position] && !this.#stage.hasKey) this.#submit(parcel);
    else copyScope(parcel.origin).runInAsyncScope(this.#submit, this, parcel);
  }

  pass(): void {
    if (this.#stage.kind === "split") return this.#passParts();
    while (this.#line.first?.isReady && this.#next.room > 0) {
      this.#next.accept(this.#line.shift() as Parcel);
    }
  }

  attemptStarted(job: StageJob): void {
    this.#stopWaiting(job);
    job.parcel.seal();
    this.#flow.hold();
    this.#stage.onSlotChange?.();
  }

  attemptReleased(): void {
    this.#flow.release();
    this.#stage.onSlotChange?.();
  }

  jobEnded(job: StageJob): void {
    const { parcel } = job;
    job.markSeen();
    this.#stopWaiting(job);
    if (parcel.job !== job) return;
    parcel.job = undefined;
    const { kind } = this.#stage;
    if (!job.isFinished) return this.#fail(parcel, job.error);
    if (kind === "filter" && !job.result) return parcel.drop();
    if (kind === "split" && !this.#open(parcel, job.result)) return;
    if (kind === "stage") parcel.value = job.result;
    parcel.isReady = true;
    if (!this.#keepsOrder) {
      parcel.place?.remove();
      parcel.place = this.#line.push(parcel);
    }
    this.#flow.wake();
  }

  #submit(parcel: Parcel): void {
    const stage = this.#stage;
    const { submissions } = parcel.origin;
    const submission = submissions[this.#position] ?? stage.pool.submission(this);
    submissions[this.#position] = submission;
    let job: StageJob;
    try {
      job = new StageJob(stage, submission, parcel);
    } catch (keyError) {
      return this.#fail(parcel, keyError);
    }
    parcel.job = job;
    this.#unstarted++;
    stage.itemWaits();
    stage.pool.add(job);
    if (stage.hasKey) job.failIfDeadlocked();
  }

  #stopWaiting(job: StageJob): void {
    if (job.hasStarted) return;
    job.hasStarted = true;
    this.#unstarted--;
    this.#stage.itemStopsWaiting();
  }

  #open(parcel: Parcel, parts: unknown): boolean {
    try {
      checkSource(parts, `split "${this.#stage.name}": the handler's result`);
      parcel.parts = new PartReader(parts, parcel, this.#next, (failure) =>
        failure ? this.#fail(parcel, failure.error) : parcel.drop(),
      );
    } catch (error) {
      this.#fail(parcel, error);
    }
    return parcel.parts !== undefined;
  }

  #passParts(): void {
    const { hasKey, concurrency } = this.#stage;
    const atOnce = this.#keepsOrder || hasKey ? 1 : concurrency;
    while (this.#pouring.size < atOnce && this.#line.first?.isReady) {
      const parcel = this.#line.shift() as Parcel;
      parcel.place = this.#pouring.push(parcel);
    }
    for (const { parts } of this.#pouring.toArray()) parts?.source.read();
  }

  #fail(parcel: Parcel, cause: unknown): void {
    this.#flow.failed(parcel, new StageError(this.#stage.name, parcel.value, cause));
  }
}

import { List } from "../base/index.js";
import { RoomQueue } from "../pool/index.js";
import { Flow, type Plan } from "./flow.js";
import type { ItemJob } from "./item-job.js";
import { Origin, Parcel } from "./parcel.js";
import type { StageError } from "./stage-error.js";

/** The flow of pushed items, whose outputs go back to their jobs. */
export class PushFlow extends Flow {
  readonly room = Number.POSITIVE_INFINITY;
  /** The producers that wait to push. */
  readonly producers = new RoomQueue(() => this.#vacancies);
  readonly #entrance = new List<Parcel>();
  readonly #maxWaiting: number | undefined;
  #isClosed = false;

  /** `isShared` is false for the one item that a handler pushes into its own pipeline. */
  constructor(plan: Plan, maxWaiting: number | undefined, isShared: boolean) {
    super(plan, false, isShared);
    this.#maxWaiting = maxWaiting;
  }

  get waiting(): number {
    return this.#entrance.size;
  }

  get isFull(): boolean {
    return this.#maxWaiting !== undefined && this.#vacancies <= 0;
  }

  add(item: ItemJob): void {
    const parcel = new Parcel(item.payload, new Origin(this), new Map([[item, []]]));
    parcel.place = this.#entrance.push(parcel);
    this.producers.consume(1);
    this.wake();
  }

  accept(parcel: Parcel): void {
    parcel.seal();
    for (const [item, path] of parcel.claims ?? []) item.addOutput(path, parcel.value);
    parcel.drop();
  }

  failed(parcel: Parcel, error: StageError): void {
    parcel.endItems("fail", error);
  }

  /** No more items will be added. */
  close(): void {
    this.#isClosed = true;
    this.wake();
  }

  drain(stopped: Error): void {
    this.close();
    for (const { wake } of this.producers.waiters) wake(stopped);
  }

  override abort(reason: unknown): void {
    const parcels = [...this.#entrance.toArray(), ...this.segments.flatMap((each) => each.parcels)];
    for (const item of parcels.flatMap(({ claims }) => [...(claims?.keys() ?? [])])) {
      if (item.cancel(reason)) this.plan.stopReport?.addCancelled(item);
    }
    super.abort(reason);
  }

  protected get isInputOver(): boolean {
    return this.#isClosed && this.#entrance.size === 0;
  }

  protected feed(): void {
    const { first } = this;
    while (this.#entrance.size > 0 && first.room > 0) {
      first.accept(this.#entrance.shift() as Parcel);
    }
    if (this.producers.hasWaiters) this.producers.wakeWaiters();
  }

  get #vacancies(): number {
    const [first] = this.segments;
    const room = first ? Math.max(0, first.capacity - first.size) : this.room;
    // Items that were taken in past a busy key still count as waiting, so a producer is held back as before.
    const overflow = this.segments.reduce((sum, segment) => sum + segment.overflow, 0);
    return room + (this.#maxWaiting ?? 0) - this.#entrance.size - overflow;
  }
}

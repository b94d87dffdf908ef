import { List, startTimer, type Undo } from "../../base/index.js";
import type { Flow, Receiver, Segment } from "../execution/execution.js";
import { Parcel } from "../element.js";

/** The arguments of `batch`. */
export interface Batching {
  readonly kind: "batch";
  readonly size: number;
  readonly wait: number;
}

/**
 * Gathers one flow's parcels into batches. It is a buffer of its own, so a batch fills however
 * small the buffers around it are.
 */
export class BatchSegment implements Segment {
  readonly overflow = 0;
  readonly #batching: Batching;
  readonly #flow: Flow;
  readonly #next: Receiver;
  readonly #gathered = new List<Parcel>();
  #stopTimer: Undo | undefined;
  #isDue = false;

  constructor(batching: Batching, flow: Flow, next: Receiver) {
    this.#batching = batching;
    this.#flow = flow;
    this.#next = next;
  }

  get size(): number {
    return this.#gathered.size;
  }

  get capacity(): number {
    return this.#batching.size;
  }

  get room(): number {
    return this.#batching.size - this.size;
  }

  get parcels(): Parcel[] {
    return this.#gathered.toArray();
  }

  blockers(): [] {
    return [];
  }

  accept(parcel: Parcel): void {
    parcel.place = this.#gathered.push(parcel);
    this.#flow.wake();
  }

  pass(hasAll: boolean): void {
    const isComplete = this.room <= 0 || this.#isDue || hasAll;
    if (this.size > 0 && isComplete && this.#next.room > 0) this.#send();
    if (this.size === 0) this.#resetTimer();
    else if (this.room > 0) this.#stopTimer ??= startTimer(this.#batching.wait, this.#fallDue);
  }

  #send(): void {
    const members = this.parcels.slice(0, this.#batching.size);
    for (const { place } of members) place?.remove();
    this.#resetTimer();
    this.#flow.wake();
    this.#next.accept(Parcel.batchOf(members, this.#flow.origin));
  }

  #resetTimer(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#isDue = false;
  }

  readonly #fallDue = (): void => {
    this.#isDue = true;
    this.#flow.wake();
  };
}

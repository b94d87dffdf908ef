import { List, startTimer, type Undo } from "../../base/index.js";
import { Element } from "../element.js";
import type { BufferOwner, Downstream, StepBuffer } from "./step-buffer.js";

/** The arguments of `batch`. */
export interface BatchStep {
  readonly kind: "batch";
  readonly size: number;
  readonly wait: number;
}

/**
 * Collects one execution's elements into batches. Its capacity is the batch size, so a batch can fill
 * however small the buffers before and after it are.
 */
export class BatchBuffer implements StepBuffer {
  readonly overflow = 0;
  readonly #step: BatchStep;
  readonly #owner: BufferOwner;
  readonly #downstream: Downstream;
  readonly #collected = new List<Element>();
  #stopTimer: Undo | undefined;
  /** True once an unfilled batch has waited for `wait`. */
  #isDue = false;

  constructor(step: BatchStep, owner: BufferOwner, downstream: Downstream) {
    this.#step = step;
    this.#owner = owner;
    this.#downstream = downstream;
  }

  get size(): number {
    return this.#collected.size;
  }

  get capacity(): number {
    return this.#step.size;
  }

  get demand(): number {
    return this.#step.size - this.size;
  }

  get elements(): Element[] {
    return this.#collected.toArray();
  }

  blockers(): [] {
    return [];
  }

  receive(element: Element): void {
    element.listHandle = this.#collected.push(element);
    this.#owner.wake();
  }

  sendReady(isUpstreamDone: boolean): void {
    const isComplete = this.demand <= 0 || this.#isDue || isUpstreamDone;
    if (this.size > 0 && isComplete && this.#downstream.demand > 0) this.#sendBatch();
    if (this.size === 0) this.#resetTimer();
    else if (this.demand > 0) this.#stopTimer ??= startTimer(this.#step.wait, this.#markDue);
  }

  #sendBatch(): void {
    const members = this.elements.slice(0, this.#step.size);
    for (const { listHandle } of members) listHandle?.remove();
    this.#resetTimer();
    this.#owner.wake();
    this.#downstream.receive(Element.createBatch(members, this.#owner.scope));
  }

  #resetTimer(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#isDue = false;
  }

  readonly #markDue = (): void => {
    this.#isDue = true;
    this.#owner.wake();
  };
}

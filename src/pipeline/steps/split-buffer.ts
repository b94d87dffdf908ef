import { List } from "../../base/index.js";
import { checkSource, type SourceConsumer, SourceReader } from "../../job/index.js";
import type { Element } from "../element.js";
import { StageBuffer } from "./stage-buffer.js";
import type { BufferOwner, Downstream } from "./step-buffer.js";

/**
 * One execution's buffer at a `split`. The handler returns a source, and each value of that source goes
 * downstream as a child element. The parent element stays here until its source has ended.
 */
export class SplitBuffer extends StageBuffer {
  /** The elements whose sources are being read. */
  readonly #reading = new List<Element>();

  override get size(): number {
    return super.size + this.#reading.size;
  }

  override get elements(): Element[] {
    return [...this.#reading.toArray(), ...super.elements];
  }

  override sendReady(): void {
    const { hasKey, concurrency } = this.stage;
    // The values of sources that are read at the same time interleave, which would break the order.
    const maxReading = this.keepsOrder || hasKey ? 1 : concurrency;
    while (this.#reading.size < maxReading && this.outputQueue.first?.isReady) {
      const element = this.outputQueue.shift() as Element;
      element.listHandle = this.#reading.push(element);
    }
    for (const { splitReader } of this.#reading.toArray()) splitReader?.read();
  }

  protected override handleResult(element: Element, result: unknown): void {
    const consumer = new SplitConsumer(element, this.owner, this.downstream, this.#sourceFailed);
    try {
      checkSource(result, `split "${this.stage.name}": the handler's result`);
      element.splitReader = new SourceReader(result, element.scope, consumer);
    } catch (error) {
      return this.fail(element, error);
    }
    this.markReady(element);
  }

  readonly #sourceFailed = (element: Element, error: unknown): void => this.fail(element, error);
}

/** Sends the values of one element's source downstream, and drops that element after the last. */
class SplitConsumer implements SourceConsumer {
  readonly #parent: Element;
  readonly #owner: BufferOwner;
  readonly #downstream: Downstream;
  readonly #onFailure: (parent: Element, error: unknown) => void;
  #nextIndex = 0;

  constructor(
    parent: Element,
    owner: BufferOwner,
    downstream: Downstream,
    onFailure: (parent: Element, error: unknown) => void,
  ) {
    this.#parent = parent;
    this.#owner = owner;
    this.#downstream = downstream;
    this.#onFailure = onFailure;
  }

  get wantsMore(): boolean {
    return this.#downstream.demand > 0;
  }

  accept(value: unknown): void {
    this.#downstream.receive(this.#parent.createChild(value, this.#nextIndex++));
  }

  wake(): void {
    this.#owner.wake();
  }

  sourceEnded(failure: { error: unknown } | undefined): void {
    this.#owner.wake();
    if (failure) this.#onFailure(this.#parent, failure.error);
    else this.#parent.drop();
  }

  report(what: string, error: unknown): void {
    this.#owner.report(what, error);
  }
}

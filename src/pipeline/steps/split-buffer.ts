import { type Source, type SourceConsumer, SourceReader } from "../../job/index.js";
import type { Receiver } from "../execution/execution.js";
import type { Parcel } from "../element.js";

/** Turns what a source gives into the parts of one parcel: a run's items, or what a `split` made of an item. */
export class PartReader implements SourceConsumer {
  readonly source: SourceReader;
  readonly #whole: Parcel;
  readonly #receiver: Receiver;
  readonly #onEnd: (failure: { error: unknown } | undefined) => void;
  #count = 0;

  /** `onEnd` is not called after `close`. */
  constructor(
    source: Source<unknown>,
    whole: Parcel,
    receiver: Receiver,
    onEnd: (failure: { error: unknown } | undefined) => void,
  ) {
    this.source = new SourceReader(source, whole.origin, this);
    this.#whole = whole;
    this.#receiver = receiver;
    this.#onEnd = onEnd;
  }

  get wantsMore(): boolean {
    return this.#receiver.room > 0;
  }

  accept(item: unknown): void {
    this.#receiver.accept(this.#whole.part(item, this.#count++));
  }

  wake(): void {
    this.#whole.origin.flow.wake();
  }

  sourceEnded(failure: { error: unknown } | undefined): void {
    this.wake();
    this.#onEnd(failure);
  }

  report(what: string, error: unknown): void {
    this.#whole.origin.flow.report(what, error);
  }

  /** Closes the source. The flow does not end until that is done. */
  close(reason: unknown): void {
    if (!this.source.isDone) this.#whole.origin.flow.waitFor(this.source.close(reason));
  }
}

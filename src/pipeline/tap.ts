import { Readable } from "node:stream";
import { ignore } from "../base/index.js";
import { openReader, type Reader, type Source } from "../pool/index.js";
import type { Receiver } from "./flow.js";
import type { Parcel } from "./parcel.js";

/** The flow gets control back after this many reads, since a receiver's room can be endless. */
const READS_AT_A_TIME = 256;

/** Reads a source into a receiver, as fast as that has room: a run's source, or an item's parts. */
export class Tap {
  readonly #reader: Reader<unknown>;
  readonly #whole: Parcel;
  readonly #receiver: Receiver;
  readonly #onEnd: (failure?: { error: unknown }) => void;
  #state: "open" | "reading" | "done" = "open";
  #count = 0;

  /** What is read becomes the parts of `whole`. `onEnd` is not called after `close`. */
  constructor(
    source: Source<unknown>,
    whole: Parcel,
    receiver: Receiver,
    onEnd: (failure?: { error: unknown }) => void,
  ) {
    // A stream can fail before its turn comes. The first read throws that error.
    if (source instanceof Readable) source.on("error", ignore);
    this.#reader = openReader(source);
    this.#whole = whole;
    this.#receiver = receiver;
    this.#onEnd = onEnd;
  }

  get isDone(): boolean {
    return this.#state === "done";
  }

  pour(): void {
    if (this.#wantsMore) this.#whole.origin.runInAsyncScope(this.#read, this);
  }

  close(): void {
    if (this.isDone) return;
    this.#state = "done";
    const { origin } = this.#whole;
    const closed = origin.runInAsyncScope(() => this.#reader.close());
    origin.flow.waitFor(closed, (error) => origin.flow.report("Closing a source threw", error));
  }

  get #wantsMore(): boolean {
    return this.#state === "open" && this.#receiver.room > 0;
  }

  #read(): void {
    try {
      for (let reads = 0; this.#wantsMore; reads++) {
        if (reads === READS_AT_A_TIME) return this.#whole.origin.flow.wake();
        const next = this.#reader.next();
        if (next instanceof Promise) this.#await(next);
        else this.#take(next);
      }
    } catch (error) {
      this.#end({ error });
    }
  }

  #await(next: Promise<IteratorResult<unknown>>): void {
    if (!this.isDone) this.#state = "reading";
    const arrived = (result: IteratorResult<unknown>) => {
      if (this.isDone) return;
      this.#state = "open";
      this.#take(result);
      this.#whole.origin.flow.wake();
    };
    next.then(arrived).catch((error) => this.#end({ error }));
  }

  #take({ done, value }: IteratorResult<unknown>): void {
    if (done) this.#end();
    else if (!this.isDone) this.#receiver.accept(this.#whole.part(value, this.#count++));
  }

  #end(failure?: { error: unknown }): void {
    if (this.isDone) return;
    this.#state = "done";
    this.#whole.origin.flow.wake();
    this.#onEnd(failure);
  }
}

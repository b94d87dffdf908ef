import type { AsyncResource } from "node:async_hooks";
import type { Readable } from "node:stream";
import { types } from "node:util";
import {
  copyScope,
  hasMethods,
  ignore,
  invalid,
  isCausedByAbort,
  isObject,
  readField,
  resumeLater,
  shouldYield,
} from "../../base/index.js";

/** Items to read: an array, any iterable or async iterable, or a Node or web stream. */
export type Source<Item> = Iterable<Item> | AsyncIterable<Item>;

/** How many items may be read past those that wait for a busy key or a backoff, in search of one that can start. */
export const MAX_HELD_BACK = 1000;

/** Throws `INVALID` unless this is a source. A string is more often a mistake than a list of letters. */
export function checkSource(source: unknown, name: string): asserts source is Source<unknown> {
  if (isObject(source) && (Symbol.iterator in source || Symbol.asyncIterator in source)) return;
  throw invalid(name, "an iterable, an async iterable or a stream", source);
}

/** Receives the items of a `SourceReader`. */
export interface SourceConsumer {
  /** Whether to read another item. A read that began while this was true may still deliver one. */
  readonly wantsMore: boolean;
  accept(item: unknown): void;
  /** The reader had to wait, and can go on: call `read` again. */
  wake(): void;
  /** The source has given its last item, or has thrown. Not called after `close`. */
  sourceEnded(failure: { error: unknown } | undefined): void;
  /** Takes an error that the source throws after `close`. */
  report(what: string, error: unknown): void;
}

type Step = IteratorResult<unknown>;

/** Any kind of source, opened. */
type Opened =
  | { isAsync: false; next(): Step; close(): unknown }
  | { isAsync: true; next(): PromiseLike<Step> | Step; close(): unknown };

function isCollection(source: object): boolean {
  return (
    Array.isArray(source) ||
    types.isSet(source) ||
    types.isMap(source) ||
    types.isTypedArray(source)
  );
}

/** A copy of a collection. Unlike other sources, it can tell whether it has another item. */
export class Collection {
  readonly isAsync = false;
  private readonly items: unknown[];
  private position = 0;

  constructor(source: Iterable<unknown>) {
    this.items = [...source];
  }

  get hasNext(): boolean {
    return this.position < this.items.length;
  }

  take(): unknown {
    return this.items[this.position++];
  }

  next(): Step {
    return this.hasNext ? { done: false, value: this.take() } : { done: true, value: undefined };
  }

  close(): void {
    this.position = this.items.length;
  }
}

function open(source: Source<unknown>): Opened {
  if (isCollection(source)) return new Collection(source as Iterable<unknown>);
  // A web stream's iterator cannot be closed during a read, but its reader can.
  if (hasMethods(source, "getReader")) {
    const reader = (source as ReadableStream).getReader();
    return { isAsync: true, next: () => reader.read(), close: () => reader.cancel() };
  }
  if (!(Symbol.asyncIterator in source)) {
    const iterator = source[Symbol.iterator]();
    return { isAsync: false, next: () => iterator.next(), close: () => iterator.return?.() };
  }
  const stream = hasMethods(source, "on", "pipe", "destroy") ? (source as Readable) : undefined;
  // A stream can fail before its turn comes. The first read throws that error.
  stream?.on("error", ignore);
  const iterator = source[Symbol.asyncIterator]();
  const close = () => {
    stream?.destroy();
    return iterator.return?.();
  };
  return { isAsync: true, next: () => iterator.next(), close };
}

/**
 * Reads a source for `map`, `stream`, `run` and `split`, as fast as its consumer wants. It lets the event
 * loop turn, and runs the source's code in the async context of the call that it was given to.
 */
export class SourceReader {
  /**
   * True for an array, set, map or typed array. A collection is copied at once, so its owner may
   * reuse it. It is also finite, so a stopping pool finishes it. Any other source may be endless.
   */
  readonly isCollection: boolean;
  private readonly source: Opened;
  private readonly scope: AsyncResource | undefined;
  private readonly consumer: SourceConsumer;
  private state: "open" | "reading" | "yielding" | "done" = "open";
  private closeReason: unknown;

  /** Throws what opening the source throws. */
  constructor(source: Source<unknown>, scope: AsyncResource, consumer: SourceConsumer) {
    this.isCollection = isCollection(source);
    this.scope = this.isCollection ? undefined : copyScope(scope);
    this.source = this.inScope(() => open(source));
    this.consumer = consumer;
  }

  /** Whether it has reached the end, failed or been closed. */
  get isDone(): boolean {
    return this.state === "done";
  }

  /** Whether it could give an item without waiting. A synchronous iterator is taken to have one until it ends. */
  get hasItemReady(): boolean {
    return !this.isDone && !this.source.isAsync && (this.collection?.hasNext ?? true);
  }

  /** The source, if it is a collection. An item that is taken from it is not given to the consumer. */
  get collection(): Collection | undefined {
    return this.isCollection ? (this.source as Collection) : undefined;
  }

  /** Gives the consumer items until it wants no more, or the next is not there yet. */
  read(): void {
    if (!this.canRead) return;
    if (this.scope) this.scope.runInAsyncScope(this.readWhileWanted, this);
    else this.readWhileWanted();
  }

  /** Tells a source that was not read to its end to release what it holds. Never rejects. */
  async close(reason: unknown): Promise<void> {
    if (this.isDone) return;
    const wasReading = this.state === "reading";
    this.state = "done";
    this.closeReason = reason;
    const closed = this.inScope(async () => this.source.close()).catch((error) =>
      this.threwAfterClose(error),
    );
    // A generator closes only after the read in progress, and that may never end.
    if (!wasReading) await closed;
  }

  private get canRead(): boolean {
    return this.state === "open" && this.consumer.wantsMore;
  }

  private inScope<T>(work: () => T): T {
    return this.scope ? this.scope.runInAsyncScope(work) : work();
  }

  private readWhileWanted(): void {
    const source = this.source;
    do {
      if (source.isAsync) return void this.readAsync(source);
      let step: Step;
      try {
        step = checkStep(source.next());
      } catch (error) {
        return this.fail(error);
      }
      this.take(step);
    } while (this.canRead && !this.yieldIfDue());
  }

  private async readAsync(source: Opened): Promise<void> {
    this.state = "reading";
    let step: Step;
    try {
      step = checkStep(await source.next());
    } catch (error) {
      return this.fail(error);
    }
    if (this.isDone) return;
    this.state = "open";
    this.take(step);
    if (!this.isDone && !this.yieldIfDue()) this.consumer.wake();
  }

  private yieldIfDue(): boolean {
    if (!shouldYield()) return false;
    this.state = "yielding";
    resumeLater(() => {
      if (this.isDone) return;
      this.state = "open";
      this.consumer.wake();
    });
    return true;
  }

  private take({ done, value }: Step): void {
    if (this.isDone) return;
    if (!done) return this.consumer.accept(value);
    this.state = "done";
    this.consumer.sourceEnded(undefined);
  }

  private fail(error: unknown): void {
    if (this.isDone) return this.threwAfterClose(error);
    this.state = "done";
    this.consumer.sourceEnded({ error });
  }

  private threwAfterClose(error: unknown): void {
    const isCutOff = isObject(error) && readField(error, "code") === "ERR_STREAM_PREMATURE_CLOSE";
    if (isCutOff || isCausedByAbort(error, [this.closeReason])) return;
    this.consumer.report("A source threw while it was being closed", error);
  }
}

function checkStep(step: Step): Step {
  if (isObject(step)) return step;
  throw invalid("The result of a source's next()", "an object with done or value", step);
}

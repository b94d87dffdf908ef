import { Readable } from "node:stream";
import { ignore, invalid } from "../base/index.js";

/** Items to read: an array, any iterable or async iterable, or a Node or web stream. */
export type Source<Item> = Iterable<Item> | AsyncIterable<Item>;

/** Reads any `Source` one item at a time, without a promise where the source needs none. */
export interface Reader<Item> {
  next(): IteratorResult<Item> | Promise<IteratorResult<Item>>;
  /** Tells a source that was not read to its end to release what it holds. */
  close(): Promise<void>;
}

/** Throws `INVALID` unless this is a source. A string is more often a mistake than a list of letters. */
export function checkSource(source: unknown, name: string): void {
  const isObject = typeof source === "object" && source !== null;
  if (isObject && (Symbol.iterator in source || Symbol.asyncIterator in source)) return;
  throw invalid(name, "an iterable, an async iterable or a stream", source);
}

/** Starts to read a source. */
export function openReader<Item>(source: Source<Item>): Reader<Item> {
  // A web stream's iterator cannot be closed during a read, but its reader can.
  if (source instanceof ReadableStream) {
    const reader: ReadableStreamDefaultReader<Item> = source.getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<Item>>,
      close: () => reader.cancel(),
    };
  }
  if (!(Symbol.asyncIterator in source)) {
    const iterator = source[Symbol.iterator]();
    return { next: () => iterator.next(), close: async () => void iterator.return?.() };
  }
  const iterator = source[Symbol.asyncIterator]();
  let isReading = false;
  return {
    async next() {
      isReading = true;
      const result = await iterator.next();
      isReading = false;
      return result;
    },
    async close() {
      if (source instanceof Readable) source.destroy();
      const closed = Promise.resolve(iterator.return?.());
      // A generator closes only after the read in progress, and that may never end.
      if (isReading) closed.catch(ignore);
      else await closed;
    },
  };
}

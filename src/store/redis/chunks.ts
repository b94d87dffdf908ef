// Redis serves no other client while a script runs, so large work is split over several scripts.
import { STEP } from "../index.js";

/** About the most characters of inputs or results that one script is given. */
const MAX_TEXT_PER_SCRIPT = 4_000_000;

/** Splits items into chunks of at most `size`. There is always at least one chunk. */
export function splitIntoChunks<Item>(items: Item[], size = STEP): Item[][] {
  const count = Math.max(1, Math.ceil(items.length / size));
  return Array.from({ length: count }, (_, index) => items.slice(index * size, (index + 1) * size));
}

/**
 * Collects items into chunks that one script can handle in a bounded time. There is always at least
 * one chunk.
 */
export class Chunker<Item> {
  #last: Item[] = [];
  readonly all: Item[][] = [this.#last];
  /** The totals over all chunks. */
  work = 0;
  text = 0;
  #workBefore = 0;
  #textBefore = 0;

  /** `work` counts jobs, edges and notes, and `text` characters. */
  add(item: Item, work: number, text: number): void {
    const isOver =
      this.work - this.#workBefore + work > STEP ||
      this.text - this.#textBefore + text > MAX_TEXT_PER_SCRIPT;
    if (isOver && this.#last.length > 0) {
      this.#last = [];
      this.all.push(this.#last);
      this.#workBefore = this.work;
      this.#textBefore = this.text;
    }
    this.#last.push(item);
    this.work += work;
    this.text += text;
  }
}

/** The total length of the names and texts of some notes. */
export function totalLength(pairs: Array<[string, string | null]>): number {
  let length = 0;
  for (const [name, text] of pairs) length += name.length + (text?.length ?? 0);
  return length;
}

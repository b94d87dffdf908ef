import { JobwardenError } from "../../base/index.js";
import { type RateLimit, STEP } from "../index.js";

/** About how many characters of inputs or results one script is given. */
const STEP_TEXT = 4_000_000;

/** An id as the scripts know it: of one width, so that Redis sorts it as text. */
export function padded(id: number): string {
  return String(id).padStart(16, "0");
}

/** A number that JSON can carry. One that is not could stop a script halfway. */
export function bounded(value: number): number {
  if (Number.isFinite(value)) return value;
  if (Number.isNaN(value)) throw new JobwardenError("STORE", "The Redis store was given NaN");
  return Math.sign(value) * Number.MAX_SAFE_INTEGER;
}

/** A rate as the scripts take it. */
export function rateOf(rate: RateLimit | null): RateLimit | undefined {
  return rate ? { limit: bounded(rate.limit), per: bounded(rate.per) } : undefined;
}

/** JSON without null fields, which Lua would take for true. */
export function toJson(value: unknown): string {
  return JSON.stringify(value, (_, item: unknown) =>
    typeof item === "number" ? bounded(item) : (item ?? undefined),
  );
}

/** Items in pieces of at most `size`. There is always one. */
export function piecesOf<Item>(items: Item[], size = STEP): Item[][] {
  const count = Math.max(1, Math.ceil(items.length / size));
  return Array.from({ length: count }, (_, index) => items.slice(index * size, (index + 1) * size));
}

/** Items gathered into loads that one script can deal with in a bounded time. There is always one. */
export class Loads<Item> {
  #last: Item[] = [];
  readonly all: Item[][] = [this.#last];
  /** The totals over all loads. */
  work = 0;
  text = 0;
  #workBefore = 0;
  #textBefore = 0;

  /** `work` counts jobs, edges and notes, and `text` characters. */
  add(item: Item, work: number, text: number): void {
    const isOver =
      this.work - this.#workBefore + work > STEP || this.text - this.#textBefore + text > STEP_TEXT;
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

/** The total length of some named texts. */
export function lengthOf(pairs: Array<[string, string | null]>): number {
  let length = 0;
  for (const [name, text] of pairs) length += name.length + (text?.length ?? 0);
  return length;
}

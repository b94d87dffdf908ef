import { errorMessage } from "../errors.js";
import { isError, isObject } from "../type-guards.js";
import { Encoder } from "./encode.js";
import { describeField, type ErrorData, UNREADABLE } from "./error-data.js";

/** How much of an error is kept. */
interface Detail {
  /** Characters of an error's message, and of its stack. */
  message: number;
  /** Characters of any other string, or bytes of a buffer. */
  text: number;
  /** Items of a list, map or set. */
  items: number;
  /** Fields of an object. */
  fields: number;
  /** Levels of nesting. An error takes two, and is kept down to `ERROR_DEPTH`. */
  depth: number;
}

const ALL = Number.POSITIVE_INFINITY;
const ERROR_DEPTH = 12;

/** Each is tried in turn until the error fits. Codes, statuses and causes are the last to go. */
const DETAILS: Detail[] = [
  { message: 16_384, text: 16_384, items: ALL, fields: ALL, depth: 12 },
  { message: 4096, text: 1000, items: 10, fields: 50, depth: 8 },
  { message: 1500, text: 200, items: 3, fields: 20, depth: 5 },
  { message: 500, text: 80, items: 1, fields: 10, depth: 3 },
];

/** The fields that say most about a failure. They are kept ahead of the others. */
const PRIORITY_FIELDS = ["code", "status", "statusCode", "cause", "errors", "response"];

const DEFAULT_SIZE = 256 * 1024;

function cut(text: string, most: number): string {
  return text.length > most ? `${text.slice(0, most)}… (cut)` : text;
}

/** Encodes what was thrown. It describes what cannot be stored, and shortens what is long. */
class ThrownEncoder extends Encoder {
  readonly #detail: Detail;
  /** The `fields` of the errors met, which are kept however deep their error is. */
  readonly #errorFields = new Set<object>();
  /** The messages and stacks of the errors met. */
  readonly #messages = new Set<string | undefined>();

  constructor(maxSize: number, detail: Detail) {
    super("The error", maxSize);
    this.#detail = detail;
  }

  protected override convert(value: unknown): unknown {
    const { message, text } = this.#detail;
    if (typeof value !== "string") return super.convert(value);
    const isMessage = this.depth === 0 || this.#messages.has(value);
    return super.convert(cut(value, isMessage ? message : text));
  }

  /** A `toJSON` or a proxy that throws costs only its own part of an error. */
  protected override object(value: object): unknown {
    try {
      const deepest = isError(value) ? ERROR_DEPTH : this.#detail.depth;
      if (this.depth > deepest && !this.#errorFields.has(value)) return "[nested too deeply]";
      return super.object(value);
    } catch (error) {
      if (this.isTooLarge || this.depth === 1) throw error;
      return UNREADABLE;
    }
  }

  protected override error(data: ErrorData): object {
    this.#errorFields.add(data.fields);
    this.#messages.add(data.message).add(data.stack);
    return super.fields(data);
  }

  protected override entries(map: ReadonlyMap<unknown, unknown>): readonly unknown[] {
    return [...map].slice(0, this.#detail.items).map((entry) => super.array(entry));
  }

  protected override array(items: readonly unknown[]): readonly unknown[] {
    const more = items.length - this.#detail.items;
    return super.array(more > 0 ? [...items.slice(0, -more), `… (${more} more)`] : items);
  }

  protected override fields(object: object): object {
    const all = Object.keys(object).map((key) => [key, describeField(object, key)] as const);
    const more = all.length - this.#detail.fields;
    if (more <= 0) return super.fields(Object.fromEntries(all));
    const rank = ([key, value]: readonly [string, unknown]) =>
      PRIORITY_FIELDS.includes(key) ? 0 : 1 + Number(isObject(value));
    const kept = all.sort((a, b) => rank(a) - rank(b)).slice(0, -more);
    return super.fields({ ...Object.fromEntries(kept), "…": `(${more} more)` });
  }

  protected override bytes(value: ArrayBufferView | ArrayBuffer): unknown {
    const fits = this.#detail === DETAILS[0] || value.byteLength <= this.#detail.text;
    return fits ? super.bytes(value) : `[${value.byteLength} bytes]`;
  }

  protected override unstorable(what: string): string {
    return `[${what}]`;
  }
}

/** An error with only the name, message, stack and code of `thrown`. */
function summarize(thrown: unknown): Error {
  const { name, message, stack, code } = thrown as Error & { code?: unknown };
  return Object.assign(new Error(message ?? errorMessage(thrown)), { name, stack, code });
}

/** Encodes whatever was thrown within `maxSize` bytes, and never fails: what cannot be kept is described or left out. */
export function encodeThrown(thrown: unknown, maxSize = DEFAULT_SIZE): string {
  for (const read of [() => thrown, () => summarize(thrown)]) {
    for (const detail of DETAILS) {
      try {
        return new ThrownEncoder(maxSize, detail).text(read());
      } catch {
        // It is too large, or cannot be read at all: try with less of it.
      }
    }
  }
  return JSON.stringify("An error that could not be read");
}

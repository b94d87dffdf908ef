import { types } from "node:util";
import { JobwardenError } from "../errors.js";
import { isError, isPlainObject, isUrl } from "../type-guards.js";
import { type ErrorData, errorToData } from "./error-data.js";

/** A value as JSON text. `undefined`, the result of most jobs, is null: no text at all. */
export type Encoded = string | null;

/** The key that marks an object as standing for something that JSON lacks. */
export const TAG = "$jobwarden";

/** The default limit on one encoded value, in bytes. */
export const MAX_SIZE = 16 * 1024 * 1024;
const MAX_DEPTH = 200;

function tagged(type: string, value?: unknown): object {
  return value === undefined ? { [TAG]: type } : { [TAG]: type, value };
}

function tooLarge(name: string, problem: string): JobwardenError {
  return new JobwardenError("TOO_LARGE", `${name} ${problem}`);
}

/** The name of an object's built-in type, such as "Promise". For a user's class it is "Object". */
export function builtInName(value: object): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

/**
 * One walk over a value that turns it into plain JSON data, copying only what has to change. It refuses
 * what it cannot store. The encoders of results and errors override that.
 */
export class Encoder {
  readonly #name: string;
  readonly #maxSize: number;
  readonly #ancestors: object[] = [];
  readonly #path: Array<string | number> = [];
  /** A lower bound, which stops the walk early over something huge or exponentially shared. */
  #size = 0;

  constructor(name: string, maxSize: number) {
    this.#name = name;
    this.#maxSize = maxSize;
  }

  text(value: unknown): string {
    const text = JSON.stringify(this.convert(value));
    this.#size = 0;
    if (text.length * 3 > this.#maxSize) this.#count(Buffer.byteLength(text));
    return text;
  }

  /** How many objects the walk is inside. */
  protected get depth(): number {
    return this.#ancestors.length;
  }

  protected get isTooLarge(): boolean {
    return this.#size > this.#maxSize;
  }

  protected convert(value: unknown): unknown {
    this.#count(1);
    switch (typeof value) {
      case "string":
        this.#count(value.length);
        return value;
      case "number":
        if (Object.is(value, -0)) return tagged("Number", "-0");
        return Number.isFinite(value) ? value : tagged("Number", String(value));
      case "boolean":
        return value;
      case "undefined":
        return tagged("undefined");
      case "bigint":
        return tagged("BigInt", String(value));
      case "object":
        return value === null ? null : this.#descend(value);
      default:
        return this.unstorable(`a ${typeof value}`);
    }
  }

  protected object(value: object): unknown {
    if (Array.isArray(value)) return this.array(value);
    if (isPlainObject(value)) return this.fields(value);
    if (types.isDate(value)) return tagged("Date", value.toJSON());
    if (types.isMap(value)) return tagged("Map", this.entries(value));
    if (types.isSet(value)) return tagged("Set", this.array([...value]));
    if (types.isRegExp(value)) return tagged("RegExp", [value.source, value.flags]);
    if (isUrl(value)) return tagged("URL", value.href);
    if (ArrayBuffer.isView(value) || types.isArrayBuffer(value)) return this.bytes(value);
    return this.instance(value);
  }

  protected instance(value: object): unknown {
    if (isError(value)) return tagged("Error", this.error(errorToData(value)));
    if ("toJSON" in value && typeof value.toJSON === "function")
      return this.convert(value.toJSON());
    return builtInName(value) === "Object" ? this.fields(value) : this.builtIn(value);
  }

  /** An object of a built-in type that has no stored form. */
  protected builtIn(value: object): unknown {
    return this.unstorable(`a ${builtInName(value)}`);
  }

  protected error(data: ErrorData): object {
    return this.fields(data);
  }

  protected entries(map: ReadonlyMap<unknown, unknown>): readonly unknown[] {
    return this.array([...map]);
  }

  protected array(items: readonly unknown[]): readonly unknown[] {
    let copy: unknown[] | undefined;
    for (let index = 0; index < items.length; index++) {
      const converted = this.#at(index, items[index]);
      if (converted !== items[index]) copy ??= items.slice(0, index);
      copy?.push(converted);
    }
    return copy ?? items;
  }

  protected fields(object: object): object {
    let copy: Record<string, unknown> | undefined;
    for (const key of Object.keys(object)) {
      const value = (object as Record<string, unknown>)[key];
      this.#count(key.length);
      const converted = this.#at(key, value);
      if (converted === value) continue;
      // Without a prototype, "__proto__" is a key like any other.
      copy ??= Object.assign(Object.create(null), object) as Record<string, unknown>;
      copy[key] = converted;
    }
    if (!Object.hasOwn(object, TAG)) return copy ?? object;
    return tagged("Object", Object.entries(copy ?? object));
  }

  protected bytes(value: ArrayBufferView | ArrayBuffer): unknown {
    this.#count(value.byteLength);
    const bytes = ArrayBuffer.isView(value)
      ? Buffer.from(value.buffer, value.byteOffset, value.byteLength)
      : Buffer.from(value);
    const type = Buffer.isBuffer(value) ? "Buffer" : Reflect.get(value, Symbol.toStringTag);
    return tagged(type, bytes.toString("base64"));
  }

  /** Gives what to store in place of something that cannot be stored, or throws. */
  protected unstorable(what: string): unknown {
    const place = this.#path.length > 0 ? ` at ${this.#path.join(".")}` : "";
    throw new JobwardenError("INVALID", `${this.#name} cannot be stored: it has ${what}${place}`);
  }

  #descend(value: object): unknown {
    const ancestors = this.#ancestors;
    if (ancestors.includes(value)) return this.unstorable("a circular reference");
    if (ancestors.length >= MAX_DEPTH) {
      throw tooLarge(this.#name, `is nested deeper than ${MAX_DEPTH} levels`);
    }
    ancestors.push(value);
    const converted = this.object(value);
    ancestors.pop();
    return converted;
  }

  #at(step: string | number, value: unknown): unknown {
    this.#path.push(step);
    const converted = this.convert(value);
    this.#path.pop();
    return converted;
  }

  #count(size: number): void {
    this.#size += size;
    if (!this.isTooLarge) return;
    throw tooLarge(this.#name, `is larger than the limit of ${this.#maxSize} bytes`);
  }
}

/**
 * A value as JSON. Plain JSON stays as it is; dates, big integers, maps, sets, bytes, errors and
 * `undefined` are tagged. Throws `INVALID` or `TOO_LARGE`, calling the value `name`.
 */
export function encode(value: unknown, name: string, maxSize = MAX_SIZE): Encoded {
  return value === undefined ? null : new Encoder(name, maxSize).text(value);
}

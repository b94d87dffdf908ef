import { types } from "node:util";
import { errorMessage, hasCode, JobwardenError } from "../errors.js";
import { decode } from "./decode.js";
import { builtInName, type Encoded, Encoder, MAX_SIZE } from "./encode.js";

/** Types whose content is still to come. Their fields would pass for the result, which would be lost. */
const UNREAD_CONTENT = /Promise|Generator|Iterator|Stream$|^Weak|^(Blob|File|SharedArrayBuffer)$/;

/** Objects that all refer to each other, such as those of a socket, have too many paths to walk. */
const MAX_LEFT_OUT = 200_000;

/** The fields that can be read, without those whose getter throws. */
function readableFields(object: object, keys: string[]): object {
  return Object.fromEntries(
    keys.flatMap((key) => {
      try {
        return [[key, Reflect.get(object, key)]];
      } catch {
        return [];
      }
    }),
  );
}

/** Encodes what a handler or step returned. Inside a class instance, it leaves out what cannot be stored. */
class ResultEncoder extends Encoder {
  /** How many functions, circular references and the like it has left out. */
  leftOut = 0;
  #instances = 0;

  protected override instance(value: object): unknown {
    const isContent = types.isBoxedPrimitive(value) || UNREAD_CONTENT.test(builtInName(value));
    if (isContent && !("toJSON" in value)) return super.builtIn(value);
    this.#instances++;
    const converted = super.instance(value);
    this.#instances--;
    // A `toJSON` can give something that has no stored form.
    return converted === undefined ? this.unstorable("a toJSON that gives no data") : converted;
  }

  /** The fields of a type such as `Response` are getters that it inherits. */
  protected override builtIn(value: object): unknown {
    const keys: string[] = [];
    for (const key in value) keys.push(key);
    this.leftOut++;
    return super.fields(readableFields(value, keys));
  }

  protected override fields(object: object): object {
    return super.fields(this.#instances > 0 ? readableFields(object, Object.keys(object)) : object);
  }

  protected override unstorable(what: string): unknown {
    const mayLeaveOut = this.#instances > 0 && ++this.leftOut <= MAX_LEFT_OUT;
    return mayLeaveOut ? undefined : super.unstorable(what);
  }
}

/** As `encode`, for what a handler or step returned. */
export function encodeResult(value: unknown, name: string, maxSize = MAX_SIZE): Encoded {
  return value === undefined ? null : new ResultEncoder(name, maxSize).text(value);
}

/** A result as it would be stored, if that leaves anything out. Otherwise, or if it is refused, the result itself. */
export function withoutUnstorable(value: unknown): unknown {
  try {
    const encoder = new ResultEncoder("The result", MAX_SIZE);
    const text = encoder.text(value);
    return encoder.leftOut > 0 ? decode(text) : value;
  } catch {
    return value;
  }
}

/** The error for work that has been done, and whose result was refused with `cause`. */
export function resultRefused(cause: unknown): JobwardenError {
  const message = `${errorMessage(cause)}. The work has run, so the job is not retried`;
  return new JobwardenError(hasCode(cause, "TOO_LARGE") ? "TOO_LARGE" : "INVALID", message, {
    cause,
  });
}

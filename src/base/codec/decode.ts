import { type Encoded, TAG } from "./encode.js";
import { type ErrorData, errorFromData } from "./error-data.js";

/** A copy with a buffer of its own, since Node decodes small texts into a shared one. */
function decodeBuffer(base64: string): ArrayBuffer {
  return new Uint8Array(Buffer.from(base64, "base64")).buffer;
}

const VIEWS = [
  Uint8Array,
  Uint8ClampedArray,
  Int8Array,
  Uint16Array,
  Int16Array,
  Uint32Array,
  Int32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
  DataView,
] as ReadonlyArray<new (buffer: ArrayBuffer) => unknown>;

const REVIVERS = new Map<unknown, (value: never) => unknown>([
  ["undefined", () => undefined],
  ["Number", Number],
  ["BigInt", BigInt],
  ["Date", (text: string | null) => new Date(text ?? Number.NaN)],
  ["Map", (entries: Array<[unknown, unknown]>) => new Map(entries)],
  ["Set", (items: unknown[]) => new Set(items)],
  ["RegExp", ([source, flags]: [string, string]) => new RegExp(source, flags)],
  ["URL", (href: string) => new URL(href)],
  ["Error", (data: ErrorData) => errorFromData(data)],
  ["Object", Object.fromEntries],
  ["Buffer", (base64: string) => Buffer.from(base64, "base64")],
  ["ArrayBuffer", decodeBuffer],
  ...VIEWS.map((View) => [View.name, (base64: string) => new View(decodeBuffer(base64))] as const),
]);

/** Works in place, on what `JSON.parse` has just made. Its own reviver would drop `undefined`. */
function revive(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  const object = value as Record<string, unknown>;
  for (const key of Object.keys(object)) object[key] = revive(object[key]);
  const reviver = Object.hasOwn(object, TAG) ? REVIVERS.get(object[TAG]) : undefined;
  return reviver ? reviver(object.value as never) : object;
}

/** The value that `encode` or `encodeThrown` was given. */
export function decode(text: Encoded): unknown {
  if (text === null) return undefined;
  const parsed: unknown = JSON.parse(text);
  return text.includes(TAG) ? revive(parsed) : parsed;
}

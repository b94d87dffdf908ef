import { printable } from "./text.js";

function plain(this: Record<string, unknown>, key: string, converted: unknown): unknown {
  // Read from the holder, since `converted` has already been through `toJSON`.
  const value = this[key];
  if (value === undefined) return null;
  if (typeof value === "bigint" || value instanceof RegExp) return String(value);
  if (value instanceof Map || value instanceof Set) return [...value];
  if (value instanceof ArrayBuffer) return Buffer.from(value).toString("base64");
  if (ArrayBuffer.isView(value)) {
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("base64");
  }
  if (!(value instanceof Error)) return converted;
  const fields = ["name", "message", ...Object.getOwnPropertyNames(value)];
  return Object.fromEntries(fields.map((field) => [field, Reflect.get(value, field)]));
}

/** Whatever a store can hold, as one line of ordinary JSON that is safe to print. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value, plain));
}

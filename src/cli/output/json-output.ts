import { escapeControls } from "./format.js";

function replacer(this: Record<string, unknown>, key: string, converted: unknown): unknown {
  // Read the original value, because `converted` has already been through `toJSON`.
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

/** Formats any value that a store can hold as one line of ordinary JSON that is safe to print. */
export function toJson(value: unknown): string {
  return escapeControls(JSON.stringify(value, replacer));
}

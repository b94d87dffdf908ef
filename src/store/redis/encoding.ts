// Encodes values in the forms that the scripts expect.
import { JobwardenError } from "../../base/index.js";
import type { RateLimit } from "../index.js";

/** An id as the scripts use it: padded to 16 digits, so that ids sort correctly as text. */
export function padId(id: number): string {
  return String(id).padStart(16, "0");
}

/**
 * A number that JSON can carry. Infinity or NaN would arrive as null, and could make a script fail
 * halfway.
 */
export function toFinite(value: number): number {
  if (Number.isFinite(value)) return value;
  if (Number.isNaN(value)) throw new JobwardenError("STORE", "The Redis store was given NaN");
  return Math.sign(value) * Number.MAX_SAFE_INTEGER;
}

/** A rate as the scripts take it. */
export function encodeRate(rate: RateLimit | null): RateLimit | undefined {
  return rate ? { limit: toFinite(rate.limit), per: toFinite(rate.per) } : undefined;
}

/** JSON without null fields. In Lua, a decoded null counts as true. */
export function toJson(value: unknown): string {
  return JSON.stringify(value, (_, item: unknown) =>
    typeof item === "number" ? toFinite(item) : (item ?? undefined),
  );
}

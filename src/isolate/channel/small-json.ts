/** Above these limits, sending the value costs so much that a separate message adds little. */
const MAX_VALUES = 64;
const MAX_STRING_LENGTH = 256;

let valuesLeft = 0;

function isSmallJsonPart(value: unknown, seen: object[]): boolean {
  if (--valuesLeft < 0) return false;
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0);
  if (typeof value === "string") return value.length <= MAX_STRING_LENGTH;
  if (typeof value !== "object" || value === null)
    return value === null || typeof value === "boolean";
  // JSON would turn an object that is referenced twice into two objects.
  if (seen.includes(value)) return false;
  seen.push(value);
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = value as unknown[];
    if (items.length > valuesLeft || Object.keys(items).length !== items.length) return false;
    for (const item of items) if (!isSmallJsonPart(item, seen)) return false;
    return true;
  }
  if (prototype !== Object.prototype) return false;
  for (const key in value) {
    if (!isSmallJsonPart((value as Record<string, unknown>)[key], seen)) return false;
  }
  return true;
}

/**
 * Whether a value is small, and JSON copies it exactly as structured clone would. Many such values
 * can be sent in one JSON string, at a fraction of the cost of cloning each. `undefined` qualifies,
 * because it is sent by omitting it.
 */
export function isSmallJson(value: unknown): boolean {
  valuesLeft = MAX_VALUES;
  try {
    return value === undefined || isSmallJsonPart(value, []);
  } catch {
    // A getter threw. It will throw again when the value is cloned, and the error is reported
    // there.
    return false;
  }
}

/** Beyond these, the cost of a message of its own no longer matters beside that of the value. */
const MAX_VALUES = 64;
const MAX_TEXT = 256;

let valuesLeft = 0;

function isPlainPart(value: unknown, seen: object[]): boolean {
  if (--valuesLeft < 0) return false;
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0);
  if (typeof value === "string") return value.length <= MAX_TEXT;
  if (typeof value !== "object" || value === null)
    return value === null || typeof value === "boolean";
  // JSON would make two objects of one that is referred to twice.
  if (seen.includes(value)) return false;
  seen.push(value);
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = value as unknown[];
    if (items.length > valuesLeft || Object.keys(items).length !== items.length) return false;
    for (const item of items) if (!isPlainPart(item, seen)) return false;
    return true;
  }
  if (prototype !== Object.prototype) return false;
  for (const key in value) {
    if (!isPlainPart((value as Record<string, unknown>)[key], seen)) return false;
  }
  return true;
}

/**
 * Whether a value is small, and JSON gives just what structured clone would. Many such values can
 * share one text, at a fraction of the cost. `undefined` passes: it is sent by being left out.
 */
export function isPlain(value: unknown): boolean {
  valuesLeft = MAX_VALUES;
  try {
    return value === undefined || isPlainPart(value, []);
  } catch {
    // A getter threw. It will again when the value is cloned, where that is reported.
    return false;
  }
}

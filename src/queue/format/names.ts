import { type Check, checkThat, invalid, JobwardenError } from "../../base/index.js";

/** The name of a task, queue, lock or schedule: something that every store can index and a person can read. */
export const name = checkThat<string>(
  "a name of 1 to 200 characters, without control characters",
  (value) => typeof value === "string" && /^[^\p{Cc}\p{Cs}]{1,200}$/u.test(value),
);

const MAX_KEY_BYTES = 1024;

/**
 * Escapes text as JSON does, so that it has no NUL or lone surrogate and every store accepts it.
 */
export function escapeKey(text: string, what: string): string {
  const escaped = JSON.stringify(text).slice(1, -1);
  if (escaped.length * 3 <= MAX_KEY_BYTES || Buffer.byteLength(escaped) <= MAX_KEY_BYTES)
    return escaped;
  throw new JobwardenError("TOO_LARGE", `${what} is longer than ${MAX_KEY_BYTES} bytes`);
}

/** Undoes `escapeKey`. */
export function unescapeKey(escaped: string): string {
  return JSON.parse(`"${escaped}"`);
}

/** Checks a job's id, or an object that has one, and returns the number that the store uses. */
export const jobId: Check<number> = (value, what) => {
  const id = typeof value === "object" && value !== null && "id" in value ? value.id : value;
  const isDigits = (typeof id === "string" || typeof id === "number") && /^\d+$/.test(String(id));
  if (isDigits && Number.isSafeInteger(Number(id))) return Number(id);
  throw invalid(what, 'the id of a job, such as "42"', value);
};

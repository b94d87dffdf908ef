import { inspect } from "node:util";
import { errorMessage, formatDuration } from "../../base/index.js";
import { isNever } from "../../dashboard/operator/index.js";

/** Control characters, and the characters that break a line or change its direction. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/**
 * Escapes the characters that a terminal would interpret. The escapes are those of JSON, so JSON
 * text keeps its meaning.
 */
export function escapeControls(text: string): string {
  return text.replace(UNSAFE, (found) =>
    found === "\n" ? "\\n" : `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Hides the password of any store URL in a message, even if the URL is malformed. */
export function redactPasswords(text: string): string {
  return text
    .replace(/((?:postg|pg|redis)\w*:\/*[^:/\s]*:).*@/gi, "$1***@")
    .replace(/([?&]\w*password=)[^&\s]*/gi, "$1***");
}

/** `1 job`, `1,200 jobs`. */
export function pluralize(count: number, noun: string): string {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** Formats a time in the local time zone: `2026-03-01 14:05:09`. */
export function formatLocalTime(time: Date): string {
  const shifted = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  return shifted.toJSON()?.slice(0, -5).replace("T", " ") ?? "never";
}

/** `3m ago`, `in 2h` or `never`. */
export function formatRelativeTime(time: Date, now = new Date()): string {
  if (isNever(time)) return "never";
  const ahead = time.getTime() - now.getTime();
  const length = formatDuration(Math.round(Math.abs(ahead) / 1000) * 1000);
  if (Math.abs(ahead) < 1000) return "now";
  return ahead > 0 ? `in ${length}` : `${length} ago`;
}

/** `2026-03-01 14:05:09 (3m ago)`, or `never`. */
export function formatFullTime(time: Date, now: Date): string {
  return isNever(time) ? "never" : `${formatLocalTime(time)} (${formatRelativeTime(time, now)})`;
}

/** Formats an error as its name or code and its message, without its stack. */
export function formatErrorLine(error: unknown): string {
  if (!(error instanceof Error)) return errorMessage(error);
  const code = error.name === "JobwardenError" && "code" in error ? error.code : error.name;
  return `${code}: ${error.message}`;
}

/** Formats a whole value, or an error with its stack and causes, as lines. */
export function formatDetails(value: unknown): string[] {
  // The stack of a JobwardenError points into the queue's code, which does not help the user.
  if (value instanceof Error && value.name === "JobwardenError" && !value.cause) {
    return formatErrorLine(value).split("\n");
  }
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
  return inspect(value, whole).split("\n");
}

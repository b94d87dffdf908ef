import { inspect } from "node:util";
import { errorMessage, formatDuration } from "../base/index.js";

/** Controls, and the characters that break a line or reverse its direction. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** Text that a terminal shows and does not obey. The escapes are JSON's, so JSON keeps its meaning. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (found) =>
    found === "\n" ? "\\n" : `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** A message with the password of any store's URL hidden, however badly the URL is formed. */
export function withoutPasswords(text: string): string {
  return text
    .replace(/((?:postg|pg|redis)\w*:\/*[^:/\s]*:).*@/gi, "$1***@")
    .replace(/([?&]\w*password=)[^&\s]*/gi, "$1***");
}

/** `1 job`, `1,200 jobs`. */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** A time on this machine's clock: `2026-03-01 14:05:09`. */
export function localTime(time: Date): string {
  const shifted = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  return shifted.toJSON()?.slice(0, -5).replace("T", " ") ?? "never";
}

/** `3m ago` or `in 2h`. */
export function relativeTime(time: Date, now = new Date()): string {
  const ahead = time.getTime() - now.getTime();
  const length = formatDuration(Math.round(Math.abs(ahead) / 1000) * 1000);
  if (Math.abs(ahead) < 1000) return "now";
  return ahead > 0 ? `in ${length}` : `${length} ago`;
}

/** An error in a line, without its stack. */
export function errorLine(error: unknown): string {
  if (!(error instanceof Error)) return errorMessage(error);
  const code = error.name === "JobwardenError" && "code" in error ? error.code : error.name;
  return `${code}: ${error.message}`;
}

/** All of a value, or of an error with its stack and causes, as lines. */
export function detailLines(value: unknown): string[] {
  // The stack of one of our own errors points into the queue, and tells its user nothing.
  if (value instanceof Error && value.name === "JobwardenError" && !value.cause) {
    return errorLine(value).split("\n");
  }
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
  return inspect(value, whole).split("\n");
}

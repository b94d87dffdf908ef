import { errorMessage } from "../../base/index.js";

/** Only this many characters of an error are read. */
const MAX_READ_LENGTH = 4000;
/** Only this many are compared and shown. It is lower, since replacing the ids shortens the text. */
const MAX_KEPT_LENGTH = 300;

const UUID = /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}/gi;
const WORD = /[\p{L}\p{N}]+/gu;
/** A word with a digit, or a hexadecimal id that happens to have none. */
const ID_OR_NUMBER = /\p{N}|^[a-f]{8,}$/iu;
/** The parts of one number, date or address, with its sign: `-1,200.5`, `10.0.0.1:80`. */
const JOINED_PARTS = /(?:(?<![\p{L}*])-)?\*(?:[-.,:/+]\*)*/gu;

function shorten(text: string): string {
  return text.length > MAX_KEPT_LENGTH ? `${text.slice(0, MAX_KEPT_LENGTH)}…` : text;
}

/** The name of an error, with its code if the message does not have that. */
function toPrefix(error: unknown, message: string): string {
  if (!(error instanceof Error)) return "";
  const code = "code" in error && typeof error.code === "string" ? error.code : "";
  if (error.name === "JobwardenError" && code) return `${code}: `;
  return message.includes(code) ? `${error.name}: ` : `${error.name} [${code}]: `;
}

/**
 * An error on one line, as its own `text` and as a `pattern` that has `*` for each id and number in the
 * message. Errors with the same pattern count as the same error.
 */
export function describeError(error: unknown): { text: string; pattern: string } {
  const message = errorMessage(error).slice(0, MAX_READ_LENGTH).replace(/\s+/g, " ").trim();
  const general = message
    .replace(UUID, "*")
    .replace(WORD, (word) => (ID_OR_NUMBER.test(word) ? "*" : word))
    .replace(JOINED_PARTS, "*");
  const prefix = toPrefix(error, message);
  return { text: shorten(prefix + message), pattern: shorten(prefix + general) };
}

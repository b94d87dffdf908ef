import { errorMessage, JobwardenError } from "../../base/index.js";

/** A pattern that matches a JSON string, for use in patterns that must skip strings. */
export const JSON_STRING = /"[^"\\\n]*(?:\\.[^"\\\n]*)*"/.source;

const STRING_OR_NUMBER = new RegExp(`${JSON_STRING}|-?\\d[\\d.eE+-]*`, "g");

/** `JSON.parse` would silently round a 64-bit id to a different id. */
function refuseRounding(text: string, what: string): void {
  if (!/\d{16}|\d[eE]\+?\d{3}/.test(text)) return;
  for (const [token] of text.matchAll(STRING_OR_NUMBER)) {
    const isRounded = /^-?\d{16,}$/.test(token) && String(Number(token)) !== token;
    if (isRounded || Math.abs(Number(token)) === Number.POSITIVE_INFINITY) {
      throw new JobwardenError(
        "INVALID",
        `${what} has the number ${token}, which would be rounded. Put it in quotes`,
      );
    }
  }
}

/** Parses JSON from the user. Throws `INVALID`, with `what` as the subject of the message. */
export function parseJson(text: string, what: string, hint = ""): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser counts lines from the start of this value, not of the user's file.
    const problem = errorMessage(error).replace(/ \(line \d+ column \d+\)/, "");
    throw new JobwardenError(
      "INVALID",
      `${what} is not valid JSON: ${problem.replace(/\s+/g, " ")}${hint && `. ${hint}`}`,
    );
  }
  refuseRounding(text, what);
  return value;
}

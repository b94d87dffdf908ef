import { isUtf8 } from "node:buffer";
import { JSON_STRING, parseJson } from "../../dashboard/operator/index.js";
import { usageError } from "../exit-codes.js";

/** One job's input, and its location for error messages, such as `Line 3 of jobs.jsonl`. */
export interface InputEntry {
  input: unknown;
  location: string;
}

const LINE_END = /\r*\n|\r/g;

/**
 * Uses the byte-order mark. Without one, uses the zero bytes of the first character, which in JSON
 * is always ASCII.
 */
function detectEncoding([first, second, third, fourth]: Buffer): string {
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) return "utf-32";
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

function decode(bytes: Buffer, name: string): string {
  const encoding = detectEncoding(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    // Some Windows tools end a file with Ctrl-Z.
    return (text.endsWith("\x1a") ? text.slice(0, -1) : text).replace(LINE_END, "\n");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ERR_STRING_TOO_LONG") {
      throw usageError(`${name} is too large to read at once. Split it`);
    }
    const remedy = "Save the file as UTF-8";
    if (encoding !== "utf-8")
      throw usageError(`${name} is neither UTF-8 nor whole UTF-16. ${remedy}`);
    // A file does not say which legacy code page it uses, and a wrong guess would change the data.
    const lines = bytes.toString("latin1").split(LINE_END);
    const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, "latin1"))) + 1;
    throw usageError(`Line ${line} of ${name} is not UTF-8. ${remedy}`);
  }
}

function* parseLines(text: string, name: string): Generator<InputEntry> {
  for (const [index, line] of text.split("\n").entries()) {
    // Trimming also removes the byte-order marks inside a concatenation of files.
    const json = line.trim();
    const location = `Line ${index + 1} of ${name}`;
    const hint = /[{[,]$/.test(json) ? "Give one whole value on each line, or one array" : "";
    if (json) yield { input: parseJson(json, location, hint), location };
  }
}

/**
 * Splits a JSON array at its top-level commas and parses each item separately, so that each has a
 * line number.
 */
function* parseArrayItems(text: string, name: string): Generator<InputEntry> {
  let [line, scanned, count] = [1, 0, 0];
  const locate = (offset: number) => {
    for (; scanned < offset; scanned++) if (text[scanned] === "\n") line++;
    return `Line ${line} of ${name}`;
  };
  const skipSpace = (from: number) => from + text.slice(from).search(/\S|$/);
  let from = text.indexOf("[") + 1;
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(new RegExp(`${JSON_STRING}|[[\\]{},]`, "g"))) {
    if (token === "[" || token === "{") depth++;
    if (token === "]" || token === "}") depth--;
    if (depth > 1 || (depth === 1 && token !== ",")) continue;
    const json = text.slice(from, index).trim();
    if (json || count > 0 || token === ",") {
      const location = `${locate(json ? skipSpace(from) : from)} (item ${++count})`;
      if (!json) throw usageError(`${location} is missing: there is a comma too many`);
      yield { input: parseJson(json, location), location };
    }
    from = index + 1;
    if (token === ",") continue;
    if (token === "]" && skipSpace(from) === text.length) return;
    throw usageError(
      `${locate(token === "]" ? skipSpace(from) : index)} does not belong to the array`,
    );
  }
  throw usageError(`${locate(skipSpace(from))} begins something that is never closed`);
}

/**
 * Whether the text is one JSON array. JSON Lines also begin with a bracket if the inputs are
 * arrays, and when there is only one line, the file's extension decides.
 */
function isArray(text: string, name: string): boolean {
  const [first = "", second] = text.trim().split("\n", 2);
  if (!first.startsWith("[")) return false;
  if (second === undefined) return !/\.(jsonl|ndjson)$/i.test(name);
  try {
    JSON.parse(first);
    return false;
  } catch {
    return true;
  }
}

/** The inputs in a JSON Lines file or a JSON array. Throws `INVALID`, naming the first bad line. */
export function readEntries(bytes: Buffer, name: string): InputEntry[] {
  const text = decode(bytes, name);
  return [...(isArray(text, name) ? parseArrayItems : parseLines)(text, name)];
}

import { isUtf8 } from "node:buffer";
import { mistake } from "./exit-codes.js";
import { JSON_STRING, parseJson } from "./json-input.js";

/** One job's input, and where it stands in its file: `Line 3 of jobs.jsonl`. */
export interface Entry {
  input: unknown;
  place: string;
}

const LINE_END = /\r*\n|\r/g;

/** By the byte-order mark or, since JSON begins with ASCII, by the zero byte of the first character. */
function encodingOf([first, second, third, fourth]: Buffer): string {
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) return "utf-32";
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

function decode(bytes: Buffer, name: string): string {
  const encoding = encodingOf(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    // Some Windows tools end a file with Ctrl-Z.
    return (text.endsWith("\x1a") ? text.slice(0, -1) : text).replace(LINE_END, "\n");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ERR_STRING_TOO_LONG") {
      throw mistake(`${name} is too large to read at once. Split it`);
    }
    const remedy = "Save the file as UTF-8";
    if (encoding !== "utf-8") throw mistake(`${name} is neither UTF-8 nor whole UTF-16. ${remedy}`);
    // A legacy code page does not say which one it is, and a guess would change the data.
    const lines = bytes.toString("latin1").split(LINE_END);
    const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, "latin1"))) + 1;
    throw mistake(`Line ${line} of ${name} is not UTF-8. ${remedy}`);
  }
}

function* lines(text: string, name: string): Generator<Entry> {
  for (const [index, line] of text.split("\n").entries()) {
    // This also drops the byte-order marks of files that were joined.
    const json = line.trim();
    const place = `Line ${index + 1} of ${name}`;
    const hint = /[{[,]$/.test(json) ? "Give one whole value on each line, or one array" : "";
    if (json) yield { input: parseJson(json, place, hint), place };
  }
}

/** Cuts an array at its own commas and parses each item apart, which is what gives an item its line. */
function* items(text: string, name: string): Generator<Entry> {
  let [line, counted, count] = [1, 0, 0];
  const placeOf = (offset: number) => {
    for (; counted < offset; counted++) if (text[counted] === "\n") line++;
    return `Line ${line} of ${name}`;
  };
  const startOf = (from: number) => from + text.slice(from).search(/\S|$/);
  let from = text.indexOf("[") + 1;
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(new RegExp(`${JSON_STRING}|[[\\]{},]`, "g"))) {
    if (token === "[" || token === "{") depth++;
    if (token === "]" || token === "}") depth--;
    if (depth > 1 || (depth === 1 && token !== ",")) continue;
    const json = text.slice(from, index).trim();
    if (json || count > 0 || token === ",") {
      const place = `${placeOf(json ? startOf(from) : from)} (item ${++count})`;
      if (!json) throw mistake(`${place} is missing: there is a comma too many`);
      yield { input: parseJson(json, place), place };
    }
    from = index + 1;
    if (token === ",") continue;
    if (token === "]" && startOf(from) === text.length) return;
    throw mistake(`${placeOf(token === "]" ? startOf(from) : index)} does not belong to the array`);
  }
  throw mistake(`${placeOf(startOf(from))} begins something that is never closed`);
}

/** Lines that each hold an array also begin with a bracket. One such line is told apart only by its file's name. */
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
export function readEntries(bytes: Buffer, name: string): Entry[] {
  const text = decode(bytes, name);
  return [...(isArray(text, name) ? items : lines)(text, name)];
}

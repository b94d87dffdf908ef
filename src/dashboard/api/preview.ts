import { inspect } from "node:util";

/** The beginning of a value, as text. */
export interface Preview {
  text: string;
  /** Whether the text was truncated. */
  isCut: boolean;
}

function* formatMembers(
  [open, close]: string,
  items: Iterable<[label: string, value: unknown]>,
  indent: string,
  maxLength: number,
): Generator<string> {
  let separator = "";
  yield `${open}`;
  for (const [label, value] of items) {
    yield `${separator}\n${indent}  ${label}`;
    yield* formatChunks(value, `${indent}  `, maxLength);
    separator = ",";
  }
  yield separator ? `\n${indent}${close}` : `${close}`;
}

function* mapLazily<Key>(
  keys: Iterable<Key>,
  toEntry: (key: Key) => [label: string, value: unknown],
): Generator<[string, unknown]> {
  for (const key of keys) yield toEntry(key);
}

/** A generator, so that the cost depends on how much is shown and not on the size of the value. */
function* formatChunks(value: unknown, indent: string, maxLength: number): Generator<string> {
  const quoted = (text: string) => JSON.stringify(text.slice(0, maxLength));
  if (typeof value === "string") yield quoted(value);
  else if (Array.isArray(value)) {
    yield* formatMembers(
      "[]",
      mapLazily(value, (item) => ["", item]),
      indent,
      maxLength,
    );
  } else if (value && Object.getPrototypeOf(value) === Object.prototype) {
    const fields = mapLazily(Object.keys(value), (key) => [
      `${quoted(key)}: `,
      Reflect.get(value, key),
    ]);
    yield* formatMembers("{}", fields, indent, maxLength);
  } else yield inspect(value, { depth: 4 }).replaceAll("\n", `\n${indent}`);
}

function truncate(text: string, maxLength: number): Preview {
  return { text: text.slice(0, maxLength), isCut: text.length > maxLength };
}

/**
 * Up to `maxLength` characters of a value: as JSON where it is JSON, and otherwise as Node prints
 * it.
 */
export function preview(value: unknown, maxLength: number): Preview {
  let text = "";
  for (const chunk of formatChunks(value, "", maxLength)) {
    text += chunk;
    if (text.length > maxLength) break;
  }
  return truncate(text, maxLength);
}

const MAX_LINE_LENGTH = 200;

/** The beginning of a value, on one line. */
export function previewLine(value: unknown): string {
  if (value === undefined) return "";
  const { text, isCut } = preview(value, MAX_LINE_LENGTH);
  return text.replace(/\n */g, " ") + (isCut ? "…" : "");
}

/** A short summary of a thrown value or a cancellation reason. */
export function previewError(error: unknown): string {
  const message = error instanceof Error ? `${error.name}: ${error.message}` : error;
  if (typeof message !== "string") return previewLine(message);
  const { text, isCut } = truncate(message, MAX_LINE_LENGTH);
  return text + (isCut ? "…" : "");
}

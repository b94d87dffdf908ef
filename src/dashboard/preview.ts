import { inspect } from "node:util";

/** The beginning of a value, as text. */
export interface Preview {
  text: string;
  /** Whether there is more. */
  isCut: boolean;
}

function* members(
  [open, close]: string,
  items: Iterable<[label: string, value: unknown]>,
  indent: string,
  most: number,
): Generator<string> {
  let separator = "";
  yield `${open}`;
  for (const [label, value] of items) {
    yield `${separator}\n${indent}  ${label}`;
    yield* pieces(value, `${indent}  `, most);
    separator = ",";
  }
  yield separator ? `\n${indent}${close}` : `${close}`;
}

function* labelled<Key>(
  keys: Iterable<Key>,
  entryOf: (key: Key) => [label: string, value: unknown],
): Generator<[string, unknown]> {
  for (const key of keys) yield entryOf(key);
}

/** Lazy, so that the cost follows what is shown and not what is stored. */
function* pieces(value: unknown, indent: string, most: number): Generator<string> {
  const quoted = (text: string) => JSON.stringify(text.slice(0, most));
  if (typeof value === "string") yield quoted(value);
  else if (Array.isArray(value)) {
    yield* members(
      "[]",
      labelled(value, (item) => ["", item]),
      indent,
      most,
    );
  } else if (value && Object.getPrototypeOf(value) === Object.prototype) {
    const fields = labelled(Object.keys(value), (key) => [
      `${quoted(key)}: `,
      Reflect.get(value, key),
    ]);
    yield* members("{}", fields, indent, most);
  } else yield inspect(value, { depth: 4 }).replaceAll("\n", `\n${indent}`);
}

function cut(text: string, most: number): Preview {
  return { text: text.slice(0, most), isCut: text.length > most };
}

/** Up to `most` characters of a value: as JSON where it is JSON, and otherwise as Node prints it. */
export function preview(value: unknown, most: number): Preview {
  let text = "";
  for (const piece of pieces(value, "", most)) {
    text += piece;
    if (text.length > most) break;
  }
  return cut(text, most);
}

/** The beginning of a value, on one line. */
export function glimpse(value: unknown): string {
  if (value === undefined) return "";
  const { text, isCut } = preview(value, 200);
  return text.replace(/\n */g, " ") + (isCut ? "…" : "");
}

/** One line on something that was thrown, or given as a reason. */
export function headline(error: unknown): string {
  const words = error instanceof Error ? `${error.name}: ${error.message}` : error;
  if (typeof words !== "string") return glimpse(words);
  const { text, isCut } = cut(words, 200);
  return text + (isCut ? "…" : "");
}

import { styleText } from "node:util";
import { errorMessage, JobwardenError } from "../base/index.js";
import { toJson } from "./json-output.js";
import { printable, withoutPasswords } from "./text.js";

/** A stream that may be a terminal. */
export interface Output {
  write(text: string): unknown;
  isTTY?: boolean;
  columns?: number;
  hasColors?(): boolean;
}

/** The parts of `process` that the command talks through. */
export interface Streams {
  stdin: AsyncIterable<Uint8Array> & { isTTY?: boolean };
  stdout: Output;
  stderr: Output;
  env: NodeJS.ProcessEnv;
}

/** A colour or a weight. */
export type Style = "bold" | "dim" | "red" | "green" | "yellow" | "cyan";

/** A piece of a line. */
export type Span = string | { text: string; style: Style | undefined };

/** One line of output. */
export type Line = Span | Span[];

/** The text of a span, without its style. */
export function textOf(span: Span): string {
  return typeof span === "string" ? span : span.text;
}

const ERASE_LINE = "\r\x1b[K";

function render(line: Line, output: Output): string {
  const spans = [line].flat().map((span) => {
    const text = printable(textOf(span));
    const style = typeof span !== "string" && output.hasColors?.() && span.style;
    return style ? styleText(style, text, { validateStream: false }) : text;
  });
  return `${spans.join("")}\n`;
}

/** The one way out for text, so that none of it reaches the terminal raw. Results go to stdout, remarks to stderr. */
export class Terminal {
  /** Whether `--json` was given. */
  isJson = false;
  readonly #stdout: Output;
  readonly #stderr: Output;
  #hasStatus = false;

  constructor({ stdout, stderr }: Streams) {
    this.#stdout = stdout;
    this.#stderr = stderr;
  }

  /** The columns that a line of results may take. */
  get width(): number {
    return this.#stdout.columns || Number.POSITIVE_INFINITY;
  }

  /** Whether `status` shows anything. */
  get isLive(): boolean {
    return this.#stderr.isTTY === true;
  }

  /** Prints `data` for scripts, or else the lines for people. */
  result(data: unknown, lines: () => Line[]): void {
    this.print(this.isJson ? [toJson(data)] : lines());
  }

  print(lines: Line[]): void {
    this.status("");
    this.#stdout.write(lines.map((line) => render(line, this.#stdout)).join(""));
  }

  /** A remark for people, which `--json` leaves out. */
  remark(text: string): void {
    if (!this.isJson) this.#tell(text, "dim");
  }

  /** Tells of an error that is no job's: as text, or as a line of JSON. */
  error(error: unknown, text = errorMessage(error)): void {
    if (!this.isJson) return this.problem(`jobwarden: ${text}`);
    const code = error instanceof JobwardenError ? error.code : "INTERNAL";
    this.status("");
    this.#stderr.write(`${toJson({ error: { code, message: withoutPasswords(text) } })}\n`);
  }

  /** Tells people what went wrong. */
  problem(text: string): void {
    this.#tell(text, "red");
  }

  /** Shows a line that the next output replaces. */
  status(text: string): void {
    if (!this.isLive || !(text || this.#hasStatus)) return;
    this.#hasStatus = text !== "";
    this.#stderr.write(ERASE_LINE + printable(text).slice(0, (this.#stderr.columns || 80) - 1));
  }

  #tell(message: string, style: Style): void {
    this.status("");
    const lines = withoutPasswords(message).trimEnd().split("\n");
    this.#stderr.write(lines.map((text) => render({ text, style }, this.#stderr)).join(""));
  }
}

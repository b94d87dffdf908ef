import { styleText } from "node:util";
import { errorMessage, JobwardenError } from "../../base/index.js";
import { escapeControls, redactPasswords } from "./format.js";
import { toJson } from "./json-output.js";

/** A stream that may be a terminal. */
export interface Output {
  write(text: string): unknown;
  isTTY?: boolean;
  columns?: number;
  hasColors?(): boolean;
}

/** The parts of `process` that the command uses for input and output. */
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
export function plainText(span: Span): string {
  return typeof span === "string" ? span : span.text;
}

const ERASE_LINE = "\r\x1b[K";

function render(line: Line, output: Output): string {
  const spans = [line].flat().map((span) => {
    const text = escapeControls(plainText(span));
    const style = typeof span !== "string" && output.hasColors?.() && span.style;
    return style ? styleText(style, text, { validateStream: false }) : text;
  });
  return `${spans.join("")}\n`;
}

/**
 * All output goes through this class, which escapes control characters. Results go to stdout;
 * notices and errors go to stderr.
 */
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

  /** Whether stderr is a terminal. If not, `setStatus` shows nothing. */
  get isInteractive(): boolean {
    return this.#stderr.isTTY === true;
  }

  /** Prints `data` as JSON under `--json`, and otherwise the lines. */
  printResult(data: unknown, lines: () => Line[]): void {
    this.print(this.isJson ? [toJson(data)] : lines());
  }

  print(lines: Line[]): void {
    this.setStatus("");
    this.#stdout.write(lines.map((line) => render(line, this.#stdout)).join(""));
  }

  /** Prints an informational message, except under `--json`. */
  printNotice(text: string): void {
    if (!this.isJson) this.#printToStderr(text, "dim");
  }

  /**
   * Prints an error of the command itself, not of a job: as text, or under `--json` as a line of
   * JSON.
   */
  printError(error: unknown, text = errorMessage(error)): void {
    if (!this.isJson) return this.printProblem(`jobwarden: ${text}`);
    const code = error instanceof JobwardenError ? error.code : "INTERNAL";
    this.setStatus("");
    this.#stderr.write(`${toJson({ error: { code, message: redactPasswords(text) } })}\n`);
  }

  /** Prints a failure message as text, in red. */
  printProblem(text: string): void {
    this.#printToStderr(text, "red");
  }

  /** Shows a line that the next output replaces. */
  setStatus(text: string): void {
    if (!this.isInteractive || !(text || this.#hasStatus)) return;
    this.#hasStatus = text !== "";
    this.#stderr.write(
      ERASE_LINE + escapeControls(text).slice(0, (this.#stderr.columns || 80) - 1),
    );
  }

  #printToStderr(message: string, style: Style): void {
    this.setStatus("");
    const lines = redactPasswords(message).trimEnd().split("\n");
    this.#stderr.write(lines.map((text) => render({ text, style }, this.#stderr)).join(""));
  }
}

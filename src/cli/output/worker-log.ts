import {
  decode,
  encodeThrown,
  errorMessage,
  formatDuration,
  type RetryAfterError,
} from "../../base/index.js";
import type { Queue } from "../../queue/index.js";
import { formatErrorLine, formatLocalTime, redactPasswords } from "./format.js";
import { toJson } from "./json-output.js";
import type { Line, Style, Terminal } from "./terminal.js";

const EVENTS = {
  ready: ["info", "cyan"],
  metrics: ["info", "cyan"],
  started: ["info", "dim"],
  finished: ["info", "green"],
  spawn: ["info", "dim"],
  reap: ["info", "dim"],
  postponed: ["info", "yellow"],
  retrying: ["warn", "yellow"],
  failed: ["error", "red"],
  error: ["error", "red"],
  stopping: ["info", "cyan"],
  stopped: ["info", "cyan"],
} satisfies Record<string, [level: string, style: Style]>;

/**
 * While the store is down, every loop fails repeatedly with the same message. Each message is
 * logged once in this many milliseconds.
 */
const REPEAT_ERROR_AFTER = 30_000;

/** Encoding and decoding the error limits its size and removes circular references. */
function toLoggable(error: unknown): unknown {
  return JSON.parse(toJson(decode(encodeThrown(error))), (_, value) =>
    typeof value === "string" ? redactPasswords(value) : value,
  );
}

/** `for 30s, holding its key: Error: Too many requests`. */
function describePostponement({ delay, hold, cause }: RetryAfterError): string {
  const held = hold ? `, holding its ${hold === "all" ? "task" : "key"}` : "";
  const reason = cause === undefined ? "" : `: ${formatErrorLine(cause)}`;
  return `for ${formatDuration(delay)}${held}${reason}`;
}

/**
 * Logs one line for each event of a worker: text, or JSON with `--json`. Job inputs and results are
 * never logged.
 */
export class WorkerLog {
  readonly #terminal: Terminal;
  readonly #recent = new Map<string, number>();

  constructor(terminal: Terminal) {
    this.#terminal = terminal;
  }

  write(event: keyof typeof EVENTS, text: string, fields: object): void {
    const [level, style] = EVENTS[event];
    const time = new Date();
    const message = redactPasswords(text);
    this.#terminal.printResult({ time, level, event, message, ...fields }, (): Line[] => [
      [
        { text: formatLocalTime(time), style: "dim" },
        " ",
        { text: `${event} `.padEnd(9), style },
        message,
      ],
    ]);
  }

  /** Logs an error that belongs to no job. */
  readonly writeError = (error: unknown): void => {
    const [message, now] = [errorMessage(error), performance.now()];
    for (const [old, at] of this.#recent)
      if (now - at > REPEAT_ERROR_AFTER) this.#recent.delete(old);
    if (this.#recent.has(message)) return;
    this.#recent.set(message, now);
    this.write("error", formatErrorLine(error), { error: toLoggable(error) });
  };

  /** Logs a queue's attempts and runners, or only the attempts that fail or are postponed. */
  logJobEvents(queue: Queue, onlyFailures: boolean): void {
    const label = ({ id, task }: { id: string; task: string }) => `job ${id} ${task}`;
    queue.on("retrying", ({ type, error, isPostponed, ...fields }) => {
      const next = `attempt ${fields.attempt}, again in ${formatDuration(fields.delay)}`;
      const detail = isPostponed
        ? describePostponement(error as RetryAfterError)
        : `(${next}): ${formatErrorLine(error)}`;
      this.write(isPostponed ? "postponed" : type, `${label(fields.job)} ${detail}`, {
        ...fields,
        error: toLoggable(error),
      });
    });
    queue.on("failed", ({ type, error, input: _, ...fields }) => {
      const after = fields.endedByStore ? "" : ` after ${formatDuration(fields.duration)}`;
      const text = `${label(fields.job)}${after}: ${formatErrorLine(error)}`;
      this.write(type, text, { ...fields, error: toLoggable(error) });
    });
    if (onlyFailures) return;
    queue.on("started", ({ type, ...fields }) => {
      const attempt = fields.attempt > 1 ? ` (attempt ${fields.attempt})` : "";
      this.write(type, label(fields.job) + attempt, fields);
    });
    queue.on("finished", ({ type, value: _, ...fields }) =>
      this.write(type, `${label(fields.job)} in ${formatDuration(fields.duration)}`, fields),
    );
    for (const event of ["spawn", "reap"] as const) {
      queue.on(event, ({ type, ...fields }) => {
        const { pid, threadId, job } = fields;
        const runner = pid === undefined ? `thread ${threadId}` : `process ${pid}`;
        this.write(type, job ? `${runner} of ${label(job)}` : runner, fields);
      });
    }
  }
}

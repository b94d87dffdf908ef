import { decode, encodeThrown, errorMessage, formatDuration } from "../base/index.js";
import type { Queue } from "../queue/index.js";
import { toJson } from "./json-output.js";
import type { Line, Style, Terminal } from "./terminal.js";
import { errorLine, localTime, withoutPasswords } from "./text.js";

const EVENTS = {
  ready: ["info", "cyan"],
  metrics: ["info", "cyan"],
  started: ["info", "dim"],
  finished: ["info", "green"],
  retrying: ["warn", "yellow"],
  failed: ["error", "red"],
  error: ["error", "red"],
  stopping: ["info", "cyan"],
  stopped: ["info", "cyan"],
} satisfies Record<string, [level: string, style: Style]>;

/** While the store is down every loop fails again and again, in the same words. */
const REPEAT_AFTER = 30_000;

/** Going through the codec bounds an error's size, and cuts its cycles. */
function loggable(error: unknown): unknown {
  return JSON.parse(toJson(decode(encodeThrown(error))), (_, value) =>
    typeof value === "string" ? withoutPasswords(value) : value,
  );
}

/** What a worker does, a line for each event: text, or JSON with `--json`. Inputs and results stay out of it. */
export class WorkerLog {
  readonly #terminal: Terminal;
  readonly #recent = new Map<string, number>();

  constructor(terminal: Terminal) {
    this.#terminal = terminal;
  }

  write(event: keyof typeof EVENTS, text: string, fields: object): void {
    const [level, style] = EVENTS[event];
    const time = new Date();
    const message = withoutPasswords(text);
    this.#terminal.result({ time, level, event, message, ...fields }, (): Line[] => [
      [{ text: localTime(time), style: "dim" }, " ", { text: event.padEnd(9), style }, message],
    ]);
  }

  /** An error that is no job's. */
  readonly error = (error: unknown): void => {
    const [message, now] = [errorMessage(error), performance.now()];
    for (const [old, at] of this.#recent) if (now - at > REPEAT_AFTER) this.#recent.delete(old);
    if (this.#recent.has(message)) return;
    this.#recent.set(message, now);
    this.write("error", errorLine(error), { error: loggable(error) });
  };

  /** Logs the attempts of a queue's jobs: all, or only those that fail. */
  follow(queue: Queue, onlyFailures: boolean): void {
    const label = ({ id, task }: { id: string; task: string }) => `job ${id} ${task}`;
    queue.on("retrying", ({ type, error, ...fields }) => {
      const next = `attempt ${fields.attempt}, again in ${formatDuration(fields.delay)}`;
      const text = `${label(fields.job)} (${next}): ${errorLine(error)}`;
      this.write(type, text, { ...fields, error: loggable(error) });
    });
    queue.on("failed", ({ type, error, ...fields }) => {
      const after = fields.endedByStore ? "" : ` after ${formatDuration(fields.duration)}`;
      const text = `${label(fields.job)}${after}: ${errorLine(error)}`;
      this.write(type, text, { ...fields, error: loggable(error) });
    });
    if (onlyFailures) return;
    queue.on("started", ({ type, ...fields }) => {
      const attempt = fields.attempt > 1 ? ` (attempt ${fields.attempt})` : "";
      this.write(type, label(fields.job) + attempt, fields);
    });
    queue.on("finished", ({ type, value: _, ...fields }) =>
      this.write(type, `${label(fields.job)} in ${formatDuration(fields.duration)}`, fields),
    );
  }
}

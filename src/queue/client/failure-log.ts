import {
  decode,
  encodeThrown,
  plural,
  printError,
  startTimer,
  type Undo,
} from "../../base/index.js";
import type { JobLabel } from "./events.js";

/** At most this many failures are printed in each period. The rest are counted. */
const MAX_PRINTED = 10;
const PERIOD = 10_000;

/** The most bytes that are printed of one error. */
const PRINTED_SIZE = 8 * 1024;

/** Prints the final failures that nobody listens for or awaits, without flooding stderr. */
export class FailureLog {
  #count = 0;
  #stopTimer: Undo | undefined;

  add({ id, task }: JobLabel, error: unknown): void {
    this.#stopTimer ??= startTimer(PERIOD, () => this.flush(), false);
    if (++this.#count > MAX_PRINTED) return;
    const shortened = decode(encodeThrown(error, PRINTED_SIZE));
    printError(`Job ${id} of task "${task}" failed`, shortened);
  }

  /** Ends the period, and says how many failures it has not printed. */
  flush(): void {
    const more = this.#count - MAX_PRINTED;
    if (more > 0) {
      printError(`${plural(more, "more job")} failed`, 'see queue.jobs({ states: ["failed"] })');
    }
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#count = 0;
  }
}

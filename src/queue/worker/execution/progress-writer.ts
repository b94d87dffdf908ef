import { ignore, startTimer, type Undo } from "../../../base/index.js";
import type { Claim, JobUpdate } from "../../../store/index.js";

/** After a write, the next waits this long, so that a tight loop's progress costs next to nothing. */
const PAUSE = 100;

/**
 * Writes one attempt's notes and progress in the background. Changes that arrive during a write are
 * merged into the next.
 */
export class ProgressWriter {
  readonly #claim: Claim;
  readonly #write: (update: JobUpdate) => Promise<void>;
  #notes: Map<string, string | null> | undefined;
  #progress: number | undefined;
  #writing: Promise<void> | undefined;
  #isFlushing = false;
  #endPause: Undo = ignore;

  /** `write` must not reject. */
  constructor({ id, claim }: Claim, write: (update: JobUpdate) => Promise<void>) {
    this.#claim = { id, claim };
    this.#write = write;
  }

  note(notes: Array<[string, string | null]>): void {
    this.#notes = new Map([...(this.#notes ?? []), ...notes]);
    this.#writing ??= this.#drain();
  }

  progress(percent: number): void {
    this.#progress = percent;
    this.#writing ??= this.#drain();
  }

  /** Writes what is left without a pause, and resolves when it is stored. */
  async flush(): Promise<void> {
    this.#isFlushing = true;
    this.#endPause();
    await this.#writing;
  }

  async #drain(): Promise<void> {
    await undefined;
    while (this.#notes || this.#progress !== undefined) {
      const update: JobUpdate = { ...this.#claim };
      if (this.#notes) update.notes = [...this.#notes];
      if (this.#progress !== undefined) update.progress = this.#progress;
      this.#notes = this.#progress = undefined;
      await this.#write(update);
      if (!this.#isFlushing) await this.#pause();
    }
    this.#writing = undefined;
  }

  #pause(): Promise<void> {
    return new Promise((resume) => {
      const stopTimer = startTimer(PAUSE, resume);
      this.#endPause = () => {
        stopTimer();
        resume();
      };
    });
  }
}

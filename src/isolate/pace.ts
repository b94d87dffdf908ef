/** One call to run and one at hand, so that a thread never waits for the parent between two. */
const MIN_WINDOW = 2;
const MAX_WINDOW = 512;
/** A thread is sent about this much work ahead. */
const WINDOW_MS = 4;
/** A thread is in a long call once it has been silent for twice its usual time, within these bounds. */
const MIN_PATIENCE_MS = 5;
const MAX_PATIENCE_MS = 50;

/** How many calls a thread should hold, judged by how fast it has been answering. */
export class Pace {
  window = MIN_WINDOW;
  #since = 0;
  #answers = 0;
  #patience = MIN_PATIENCE_MS;

  answered(): void {
    this.#answers++;
  }

  /** It was idle until now. */
  resume(now: number): void {
    this.#since = now;
  }

  /** Takes in the answers since the last update. The window shrinks at once and grows by steps. */
  update(now: number): void {
    if (this.#answers === 0) return;
    const each = (now - this.#since) / this.#answers;
    const fitting = Math.floor(WINDOW_MS / each);
    this.#patience = Math.max(MIN_PATIENCE_MS, Math.min(2 * each, MAX_PATIENCE_MS));
    this.window = Math.max(MIN_WINDOW, Math.min(fitting, this.window * 2, MAX_WINDOW));
    this.#since = now;
    this.#answers = 0;
  }

  isStalled(now: number): boolean {
    return now - this.#since > this.#patience;
  }

  /** Room beside `held` calls: none until half are done, so that messages stay large. */
  room(held: number, now: number): number {
    return held > this.window / 2 || this.isStalled(now) ? 0 : this.window - held;
  }
}

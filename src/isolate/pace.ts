/** One call to run and one at hand, so that a thread never waits for the parent between two. */
const MIN_WINDOW = 2;
const MAX_WINDOW = 512;
/** A thread is sent about this much work ahead. */
const WINDOW_MS = 4;
/** A thread that has been silent for this long is in a long call. */
const STALLED_MS = 5;

/** How many calls a thread should hold, judged by how fast it has been answering. */
export class Pace {
  window = MIN_WINDOW;
  #since = 0;
  #answers = 0;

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
    const fitting = Math.floor((this.#answers * WINDOW_MS) / (now - this.#since));
    this.window = Math.max(MIN_WINDOW, Math.min(fitting, this.window * 2, MAX_WINDOW));
    this.#since = now;
    this.#answers = 0;
  }

  isStalled(now: number): boolean {
    return now - this.#since > STALLED_MS;
  }

  /** Room beside `held` calls: none until half are done, so that messages stay large. */
  room(held: number, now: number): number {
    return held > this.window / 2 || this.isStalled(now) ? 0 : this.window - held;
  }
}

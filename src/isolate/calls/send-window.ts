/** One running call and one queued, so that a thread never waits for the parent between calls. */
const MIN_WINDOW = 2;
const MAX_WINDOW = 512;
/** The window is sized to hold about this many milliseconds of work. */
const WINDOW_MS = 4;
/**
 * A thread counts as stalled in a long call when it has completed nothing for twice its usual time
 * per call. That time is kept within these bounds.
 */
const MIN_STALL_MS = 5;
const MAX_STALL_MS = 50;

/**
 * Flow control for one thread: how many calls it may hold, based on how fast it has completed
 * recent ones.
 */
export class SendWindow {
  size = MIN_WINDOW;
  #since = 0;
  #completed = 0;
  #stallAfter = MIN_STALL_MS;

  recordCompletion(): void {
    this.#completed++;
  }

  /** Restarts the measurement when an idle thread gets work, so that idle time is not counted. */
  resume(now: number): void {
    this.#since = now;
  }

  /**
   * Resizes the window from the calls completed since the last update. It shrinks at once, but at
   * most doubles.
   */
  update(now: number): void {
    if (this.#completed === 0) return;
    const msPerCall = (now - this.#since) / this.#completed;
    const idealSize = Math.floor(WINDOW_MS / msPerCall);
    this.#stallAfter = Math.max(MIN_STALL_MS, Math.min(2 * msPerCall, MAX_STALL_MS));
    this.size = Math.max(MIN_WINDOW, Math.min(idealSize, this.size * 2, MAX_WINDOW));
    this.#since = now;
    this.#completed = 0;
  }

  isStalled(now: number): boolean {
    return now - this.#since > this.#stallAfter;
  }

  /**
   * How many more calls fit in the window. This is 0 until the window is half empty, so that
   * batches stay large.
   */
  freeCapacity(inFlight: number, now: number): number {
    return inFlight > this.size / 2 || this.isStalled(now) ? 0 : this.size - inFlight;
  }
}

import type { Undo } from "../base/index.js";

/**
 * Counts the code of an actor or service that has been told to end and is still running: a body in
 * its `finally` block, an aborted handler, a thread. A supervisor starts no replacement until the
 * count is zero.
 */
export class CleanupTracker {
  /** Set when the actor or service begins to exit. */
  isExiting = false;
  #count = 0;
  #onEmpty: Array<() => void> = [];

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  /** Counts one more, until the returned function is called. */
  add(): Undo {
    let isCounted = true;
    this.#count++;
    return () => {
      if (!isCounted) return;
      isCounted = false;
      if (--this.#count === 0) for (const listener of this.#onEmpty.splice(0)) listener();
    };
  }

  /** Counts `others` as one entry, until their count is zero. */
  include(others: CleanupTracker): void {
    if (!others.isEmpty) others.whenEmpty(this.add());
  }

  /** Calls `listener` when the count is zero: at once, if it is now. */
  whenEmpty(listener: () => void): void {
    if (this.isEmpty) listener();
    else this.#onEmpty.push(listener);
  }
}

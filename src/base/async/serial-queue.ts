import PQueue from "p-queue";

/** Runs async operations one at a time, in the order in which they were added. */
export class SerialQueue {
  // p-queue frees a concurrency slot in `queueMicrotask`, which a test's fake timers can hold back
  // for ever. So the queue has no concurrency limit, and is paused while an operation runs.
  readonly #queue = new PQueue();

  /** True while an operation is running or waiting. */
  get isBusy(): boolean {
    return this.#queue.isPaused || this.#queue.size > 0;
  }

  /** Settles as `operation` does. The operation never starts inside this call. */
  add<T>(operation: () => Promise<T>): Promise<T> {
    const queue = this.#queue;
    return queue.add(async () => {
      queue.pause();
      try {
        await undefined;
        return await operation();
      } finally {
        queue.start();
      }
    });
  }
}

import { type Caller, type WaitOptions, waitFor } from "../../actor/index.js";
import { List, type ListHandle, nextTurn } from "../../base/index.js";

export interface RoomWaiter {
  readonly caller: Caller | undefined;
  wake(error?: Error): void;
}

/**
 * The producers that are waiting in `pool.room()`. When one is woken, its room is reserved until it
 * submits or the event loop turns, so that two are never given the same room.
 */
export class RoomQueue {
  readonly #vacancies: () => number;
  readonly #waiters = new List<RoomWaiter>();
  #reserved = 0;

  constructor(vacancies: () => number) {
    this.#vacancies = vacancies;
  }

  get hasRoom(): boolean {
    return this.#vacancies() > this.#reserved;
  }

  get hasWaiters(): boolean {
    return this.#waiters.size > 0;
  }

  get waiters(): RoomWaiter[] {
    return this.#waiters.toArray();
  }

  /** Resolves when there is room. `check` throws if there never will be. */
  async wait(options: WaitOptions | undefined, check: () => void): Promise<void> {
    do {
      await waitFor<void>("room", options, (wait) => {
        check();
        if (this.hasRoom) wait.resolve();
        const wake = (error?: Error) => (error ? wait.reject(error) : wait.resolve());
        const handle = this.join({ caller: wait.caller, wake });
        return () => handle.remove();
      });
    } while (!this.hasRoom);
    if (this.#reserved++ === 0) nextTurn(this.#clearReservations);
  }

  join(waiter: RoomWaiter): ListHandle {
    return this.#waiters.push(waiter);
  }

  /** Uses up reservations for jobs that have just been submitted. */
  consume(count: number): void {
    this.#reserved = Math.max(0, this.#reserved - count);
  }

  /** Wakes as many producers as there is room for. */
  wakeWaiters(): void {
    let count = this.#vacancies() - this.#reserved;
    while (count-- > 0 && this.#waiters.size > 0) this.#waiters.shift()?.wake();
  }

  readonly #clearReservations = (): void => {
    this.#reserved = 0;
    this.wakeWaiters();
  };
}

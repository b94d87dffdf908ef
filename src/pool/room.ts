import { type Caller, type WaitOptions, waitFor } from "../actor/index.js";
import { List, type ListHandle, nextTurn } from "../base/index.js";

export interface Waiter {
  readonly caller: Caller | undefined;
  wake(error?: Error): void;
}

/**
 * The line of producers waiting for a bounded pool to have room. Each that is let through has its
 * room set aside until it submits or the event loop turns, so that two are never promised the same.
 */
export class Room {
  readonly #vacancies: () => number;
  readonly #line = new List<Waiter>();
  #promised = 0;

  constructor(vacancies: () => number) {
    this.#vacancies = vacancies;
  }

  get exists(): boolean {
    return this.#vacancies() > this.#promised;
  }

  get isWanted(): boolean {
    return this.#line.size > 0;
  }

  get waiters(): Waiter[] {
    return this.#line.toArray();
  }

  /** Resolves when there is room. `check` throws if there never will be. */
  async wait(options: WaitOptions | undefined, check: () => void): Promise<void> {
    do {
      await waitFor<void>("room", options, (wait) => {
        check();
        if (this.exists) wait.resolve();
        const wake = (error?: Error) => (error ? wait.reject(error) : wait.resolve());
        const place = this.join({ caller: wait.caller, wake });
        return () => place.remove();
      });
    } while (!this.exists);
    if (this.#promised++ === 0) nextTurn(this.#forgetPromises);
  }

  join(waiter: Waiter): ListHandle {
    return this.#line.push(waiter);
  }

  /** Jobs have been submitted, presumably by someone who was promised room. */
  used(count: number): void {
    this.#promised = Math.max(0, this.#promised - count);
  }

  /** Wakes as many producers as there is room for. */
  offer(): void {
    let count = this.#vacancies() - this.#promised;
    while (count-- > 0 && this.#line.size > 0) this.#line.shift()?.wake();
  }

  readonly #forgetPromises = (): void => {
    this.#promised = 0;
    this.offer();
  };
}

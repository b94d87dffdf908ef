import { Heap, type HeapItem } from "../collections/heap.js";
import type { ListHandle } from "../collections/list.js";
import { now } from "./clock.js";
import { Timer } from "./timers.js";

/** A value's entry in a `TimerQueue`. */
export interface TimerHandle extends ListHandle {
  /** When it falls due, on the clock of `now()`. */
  readonly due: number;
}

interface Entry<T> extends TimerHandle, HeapItem {
  readonly order: number;
  readonly value: T;
}

/** Many deadlines on one timer. Those with the same time fall due in the order they were added. */
export class TimerQueue<T> {
  readonly #entries = new Heap<Entry<T>>((a, b) =>
    a.due === b.due ? a.order < b.order : a.due < b.due,
  );
  readonly #onDue: (value: T) => void;
  readonly #timer = new Timer(() => this.#fire());
  #added = 0;

  constructor(onDue: (value: T) => void) {
    this.#onDue = onDue;
  }

  get size(): number {
    return this.#entries.items.length;
  }

  toArray(): T[] {
    return this.#entries.items.map((entry) => entry.value);
  }

  add(value: T, due: number): TimerHandle {
    const leave = () => {
      this.#entries.remove(entry);
      if (this.size === 0) this.#timer.stop();
    };
    const entry: Entry<T> = { due, order: this.#added++, value, heapIndex: -1, remove: leave };
    this.#entries.add(entry);
    this.#timer.fireBy(due);
    return entry;
  }

  #fire(): void {
    const time = now();
    const entries = this.#entries;
    for (let entry = entries.first; entry && entry.due <= time; entry = entries.first) {
      entries.remove(entry);
      this.#onDue(entry.value);
    }
    this.#timer.fireAt(entries.first?.due ?? Number.POSITIVE_INFINITY);
  }
}

import { Heap, type HeapItem, List, type Place } from "../base/index.js";

interface Level<T> extends HeapItem {
  readonly priority: number;
  readonly line: List<T>;
}

/** Highest priority first and, within a priority, first come first served. */
export class RunQueue<T> {
  readonly #levels = new Map<number, Level<T>>();
  readonly #order = new Heap<Level<T>>((a, b) => a.priority > b.priority);

  get first(): T | undefined {
    let level = this.#order.first;
    // Emptied levels go when they reach the top. The last one stays, as most pools only have one.
    while (level?.line.size === 0 && this.#levels.size > 1) {
      this.#order.remove(level);
      this.#levels.delete(level.priority);
      level = this.#order.first;
    }
    return level?.line.first;
  }

  add(value: T, priority: number): Place {
    const top = this.#order.first;
    const level = top?.priority === priority ? top : this.#levelOf(priority);
    return level.line.push(value);
  }

  toArray(): T[] {
    return this.#order.items.flatMap((level) => level.line.toArray());
  }

  #levelOf(priority: number): Level<T> {
    let level = this.#levels.get(priority);
    if (!level) {
      level = { priority, line: new List(), heapIndex: -1 };
      this.#levels.set(priority, level);
      this.#order.add(level);
    }
    return level;
  }
}

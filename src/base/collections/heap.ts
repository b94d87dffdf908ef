/** An item that stores its index in a heap, so that it can be removed without a search. */
export interface HeapItem {
  /** -1 while it is in no heap. */
  heapIndex: number;
}

/** A binary heap whose `first` item is the one that goes `before` all others. */
export class Heap<T extends HeapItem> {
  readonly #items: T[] = [];
  readonly #before: (a: T, b: T) => boolean;

  constructor(before: (a: T, b: T) => boolean) {
    this.#before = before;
  }

  get first(): T | undefined {
    return this.#items[0];
  }

  /** Every item, in no particular order. */
  get items(): readonly T[] {
    return this.#items;
  }

  add(item: T): void {
    this.#sift(item, this.#items.push(item) - 1);
  }

  remove(item: T): void {
    if (item.heapIndex < 0) return;
    const last = this.#items.pop();
    if (last && last !== item) this.#sift(last, item.heapIndex);
    item.heapIndex = -1;
  }

  #sift(item: T, start: number): void {
    const items = this.#items;
    let index = start;
    while (index > 0) {
      const parent = items[(index - 1) >> 1] as T;
      if (!this.#before(item, parent)) break;
      index = this.#move(parent, index);
    }
    while (2 * index + 1 < items.length) {
      const left = items[2 * index + 1] as T;
      const right = items[2 * index + 2];
      const child = right && this.#before(right, left) ? right : left;
      if (!this.#before(child, item)) break;
      index = this.#move(child, index);
    }
    this.#move(item, index);
  }

  /** Moves an item to `index` and returns its previous index. */
  #move(item: T, index: number): number {
    const left = item.heapIndex;
    this.#items[index] = item;
    item.heapIndex = index;
    return left;
  }
}

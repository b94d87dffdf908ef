import { Heap, type HeapItem } from "../../base/index.js";

/** An item that stores its index in a run queue, so that it can be removed without a search. */
export interface Queueable {
  /** Must not change while it is queued. */
  readonly priority: number;
  /** -1 while it is in no queue. */
  queueIndex: number;
}

const MAX_HOLES = 256;

/**
 * The items of one priority, as an array with holes where items have left. A linked list would do,
 * but the garbage collector can only walk one on a single thread, which dominates a long backlog's cost.
 */
class Level<T extends Queueable> implements HeapItem {
  readonly priority: number;
  heapIndex = -1;
  size = 0;
  private readonly items: Array<T | undefined> = [];
  private head = 0;

  constructor(priority: number) {
    this.priority = priority;
  }

  get first(): T | undefined {
    if (this.size === 0) return undefined;
    while (this.items[this.head] === undefined) this.head++;
    return this.items[this.head];
  }

  add(item: T): void {
    if (this.items.length > 2 * this.size + MAX_HOLES) this.compact();
    item.queueIndex = this.items.push(item) - 1;
    this.size++;
  }

  remove(item: T): void {
    this.items[item.queueIndex] = undefined;
    item.queueIndex = -1;
    if (--this.size === 0 && this.items.length > MAX_HOLES) this.compact();
  }

  toArray(): T[] {
    return this.items.filter((item) => item !== undefined);
  }

  private compact(): void {
    const { items } = this;
    let length = 0;
    for (const item of items) {
      if (item === undefined) continue;
      item.queueIndex = length;
      items[length++] = item;
    }
    items.length = length;
    this.head = 0;
  }
}

/** Highest priority first and, within a priority, first come first served. */
export class RunQueue<T extends Queueable> {
  size = 0;
  /** The level of priority 0, which is all that most pools use, stays even when it is empty. */
  private readonly defaultLevel = new Level<T>(0);
  private readonly others = new Map<number, Level<T>>();
  private readonly order = new Heap<Level<T>>((a, b) => a.priority > b.priority);

  get first(): T | undefined {
    const top = this.order.first;
    return top && top.priority > 0 ? top.first : (this.defaultLevel.first ?? top?.first);
  }

  add(item: T): void {
    this.getLevel(item.priority).add(item);
    this.size++;
  }

  remove(item: T): void {
    if (item.queueIndex < 0) return;
    const level = this.getLevel(item.priority);
    level.remove(item);
    this.size--;
    if (level === this.defaultLevel || level.size > 0) return;
    this.others.delete(level.priority);
    this.order.remove(level);
  }

  toArray(): T[] {
    return [this.defaultLevel, ...this.order.items].flatMap((level) => level.toArray());
  }

  private getLevel(priority: number): Level<T> {
    if (priority === 0) return this.defaultLevel;
    let level = this.others.get(priority);
    if (!level) {
      level = new Level(priority);
      this.others.set(priority, level);
      this.order.add(level);
    }
    return level;
  }
}

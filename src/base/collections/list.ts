/** A value's entry in a list or heap. `remove` takes it out without a search. */
export interface ListHandle {
  remove(): void;
}

class Node<T> implements ListHandle {
  list: List<T> | undefined;
  previous: Node<T> | undefined;
  next: Node<T> | undefined = undefined;
  readonly value: T;

  constructor(list: List<T>, previous: Node<T> | undefined, value: T) {
    this.list = list;
    this.previous = previous;
    this.value = value;
  }

  remove(): void {
    this.list?.unlink(this);
  }
}

/** A first-in, first-out linked list that can also remove a value from the middle. */
export class List<T> {
  private head: Node<T> | undefined = undefined;
  private tail: Node<T> | undefined = undefined;
  private length = 0;

  get size(): number {
    return this.length;
  }

  get first(): T | undefined {
    return this.head?.value;
  }

  push(value: T): ListHandle {
    const node = new Node(this, this.tail, value);
    if (this.tail) this.tail.next = node;
    else this.head = node;
    this.tail = node;
    this.length++;
    return node;
  }

  shift(): T | undefined {
    const head = this.head;
    head?.remove();
    return head?.value;
  }

  /** Only for a node of this list. Other code calls the handle's `remove`. */
  unlink(node: Node<T>): void {
    const { previous, next } = node;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    node.list = node.previous = node.next = undefined;
    this.length--;
  }

  /** A copy, so that values may be removed during the iteration. */
  toArray(): T[] {
    const values: T[] = [];
    for (let node = this.head; node; node = node.next) values.push(node.value);
    return values;
  }
}

/** A value's place in a line of some kind, which it can leave in constant or logarithmic time. */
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

/** A first-in, first-out line that a value can also leave from the middle. */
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

  /** For a node of this list only: others use `leave`. */
  unlink(node: Node<T>): void {
    const { previous, next } = node;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    node.list = node.previous = node.next = undefined;
    this.length--;
  }

  /** A copy, so that values may leave while it is walked. */
  toArray(): T[] {
    const values: T[] = [];
    for (let node = this.head; node; node = node.next) values.push(node.value);
    return values;
  }
}

/** A ticket and what its call returned, which is left out if undefined. */
type Entry = [ticket: number, value?: unknown];

/** In UTF-16 units. A power of two, so that the positions may overflow. */
const CAPACITY = 2 ** 15;
const MASK = CAPACITY - 1;

const WRITTEN = 0;
const READ = 1;
const IS_ANNOUNCED = 2;
const MESSAGES_HANDLED = 3;
const HEADER_BYTES = 4 * Int32Array.BYTES_PER_ELEMENT;

/**
 * A ring of shared memory that carries a thread's plain results as JSON. A result is safe from a
 * kill the moment it is written, as a message would be, yet the parent reads many at the cost of one.
 *
 * Order is kept by two rules: the thread writes only while the parent has handled all its
 * messages, and the parent reads before it handles a message.
 */
export class ResultLog {
  readonly memory: SharedArrayBuffer;
  readonly #cells: Int32Array;
  readonly #units: DataView;
  readonly #bytes: Buffer;
  #messagesSent = 0;

  constructor(memory = new SharedArrayBuffer(HEADER_BYTES + 2 * CAPACITY)) {
    this.memory = memory;
    this.#cells = new Int32Array(memory, 0, HEADER_BYTES / Int32Array.BYTES_PER_ELEMENT);
    this.#units = new DataView(memory, HEADER_BYTES);
    this.#bytes = Buffer.from(memory, HEADER_BYTES);
  }

  /** In the thread. Returns false if the result has to go as a message. */
  write(ticket: number, value: unknown): boolean {
    const cells = this.#cells;
    if (Atomics.load(cells, MESSAGES_HANDLED) !== this.#messagesSent) return false;
    const text = value === undefined ? `,[${ticket}]` : `,[${ticket},${JSON.stringify(value)}]`;
    const start = Atomics.load(cells, WRITTEN);
    if (((start - Atomics.load(cells, READ)) | 0) + text.length >= CAPACITY) return false;
    const units = this.#units;
    for (let at = 0; at < text.length; at++) {
      units.setUint16(2 * ((start + at) & MASK), text.charCodeAt(at), true);
    }
    Atomics.store(cells, WRITTEN, start + text.length);
    return true;
  }

  /** In the thread, after a write: whether the parent has yet to be told that there is something to read. */
  needsAnnouncing(): boolean {
    return Atomics.exchange(this.#cells, IS_ANNOUNCED, 1) === 0;
  }

  /** In the thread. */
  messageSent(): void {
    this.#messagesSent = (this.#messagesSent + 1) | 0;
  }

  /** In the parent. */
  messageHandled(): void {
    Atomics.add(this.#cells, MESSAGES_HANDLED, 1);
  }

  /** In the parent: all that has been written since the last read. */
  read(): Entry[] {
    const cells = this.#cells;
    Atomics.store(cells, IS_ANNOUNCED, 0);
    const written = Atomics.load(cells, WRITTEN);
    const from = Atomics.load(cells, READ) & MASK;
    const to = written & MASK;
    if (from === to) return [];
    const text = from < to ? this.#text(from, to) : this.#text(from, CAPACITY) + this.#text(0, to);
    Atomics.store(cells, READ, written);
    return JSON.parse(`[${text.slice(1)}]`);
  }

  #text(from: number, to: number): string {
    return this.#bytes.toString("utf16le", 2 * from, 2 * to);
  }
}

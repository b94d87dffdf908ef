/** A call's sequence number and its result. An undefined result is omitted. */
type Entry = [sequence: number, value?: unknown];

/**
 * In UTF-16 code units. A power of two, so that positions stay correct when they overflow 32 bits.
 */
const CAPACITY = 2 ** 15;
const MASK = CAPACITY - 1;

// The indexes of the header's fields.
const WRITTEN = 0;
const READ = 1;
const IS_NOTIFIED = 2;
const MESSAGES_HANDLED = 3;
const HEADER_BYTES = 4 * Int32Array.BYTES_PER_ELEMENT;

/**
 * A ring buffer in shared memory that carries a thread's small results to the parent as JSON. Like
 * a posted message, a result survives a kill of the thread as soon as it is written. Unlike
 * messages, many results are read for the cost of one.
 *
 * Two rules keep results and messages in order: the thread writes only when the parent has handled
 * all its messages, and the parent reads the buffer before it handles a message.
 */
export class ResultBuffer {
  readonly memory: SharedArrayBuffer;
  readonly #header: Int32Array;
  readonly #units: DataView;
  readonly #bytes: Buffer;
  #messagesSent = 0;

  constructor(memory = new SharedArrayBuffer(HEADER_BYTES + 2 * CAPACITY)) {
    this.memory = memory;
    this.#header = new Int32Array(memory, 0, HEADER_BYTES / Int32Array.BYTES_PER_ELEMENT);
    this.#units = new DataView(memory, HEADER_BYTES);
    this.#bytes = Buffer.from(memory, HEADER_BYTES);
  }

  /** Called in the thread. Returns false if the result must be sent as a message instead. */
  write(sequence: number, value: unknown): boolean {
    const header = this.#header;
    if (Atomics.load(header, MESSAGES_HANDLED) !== this.#messagesSent) return false;
    const text = value === undefined ? `,[${sequence}]` : `,[${sequence},${JSON.stringify(value)}]`;
    const start = Atomics.load(header, WRITTEN);
    if (((start - Atomics.load(header, READ)) | 0) + text.length >= CAPACITY) return false;
    const units = this.#units;
    for (let at = 0; at < text.length; at++) {
      units.setUint16(2 * ((start + at) & MASK), text.charCodeAt(at), true);
    }
    Atomics.store(header, WRITTEN, start + text.length);
    return true;
  }

  /**
   * Called in the thread after a write. True only for the first write since the parent last read,
   * which needs a notification.
   */
  shouldNotify(): boolean {
    return Atomics.exchange(this.#header, IS_NOTIFIED, 1) === 0;
  }

  /** Called in the thread for each message that it posts. */
  messageSent(): void {
    this.#messagesSent = (this.#messagesSent + 1) | 0;
  }

  /** Called in the parent for each message that it handles. */
  messageHandled(): void {
    Atomics.add(this.#header, MESSAGES_HANDLED, 1);
  }

  /** Called in the parent. Returns everything written since the last read. */
  read(): Entry[] {
    const header = this.#header;
    Atomics.store(header, IS_NOTIFIED, 0);
    const written = Atomics.load(header, WRITTEN);
    const from = Atomics.load(header, READ) & MASK;
    const to = written & MASK;
    if (from === to) return [];
    const text =
      from < to ? this.#readText(from, to) : this.#readText(from, CAPACITY) + this.#readText(0, to);
    Atomics.store(header, READ, written);
    return JSON.parse(`[${text.slice(1)}]`);
  }

  #readText(from: number, to: number): string {
    return this.#bytes.toString("utf16le", 2 * from, 2 * to);
  }
}

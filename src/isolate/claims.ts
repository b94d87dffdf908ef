/** How far apart the tickets of one thread's unsettled calls may be. */
export const CLAIM_SLOTS = 1024;

/** Never zero, which marks a slot as taken, and within 32 bits however long a thread lives. */
const stamp = (ticket: number) => (ticket % 2 ** 30) + 1;

/**
 * Shared memory that says who has each call sent to a thread. The thread takes a call to run it and
 * the parent takes it to run it elsewhere. Only one can, even while the thread is busy or dead.
 */
export class Claims {
  readonly memory: SharedArrayBuffer;
  readonly #slots: Int32Array;

  constructor(memory = new SharedArrayBuffer(CLAIM_SLOTS * Int32Array.BYTES_PER_ELEMENT)) {
    this.memory = memory;
    this.#slots = new Int32Array(memory);
  }

  offer(ticket: number): void {
    Atomics.store(this.#slots, ticket % CLAIM_SLOTS, stamp(ticket));
  }

  /** Returns false if the other side was first. */
  take(ticket: number): boolean {
    const offered = stamp(ticket);
    return Atomics.compareExchange(this.#slots, ticket % CLAIM_SLOTS, offered, 0) === offered;
  }
}

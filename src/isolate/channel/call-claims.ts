/**
 * The number of slots, which limits how far apart the sequence numbers of one thread's unsettled
 * calls may be.
 */
export const CLAIM_CAPACITY = 1024;

/**
 * The value is never zero, which marks a slot as taken, and fits in 32 bits however long a thread
 * lives.
 */
const toSlotValue = (sequence: number) => (sequence % 2 ** 30) + 1;

/**
 * Shared memory that decides which side owns each call sent to a thread. The thread claims a call
 * to run it, and the parent claims it to cancel it or run it elsewhere. Only one side succeeds, and
 * the parent can claim even while the thread is busy or dead.
 */
export class CallClaims {
  readonly memory: SharedArrayBuffer;
  readonly #slots: Int32Array;

  constructor(memory = new SharedArrayBuffer(CLAIM_CAPACITY * Int32Array.BYTES_PER_ELEMENT)) {
    this.memory = memory;
    this.#slots = new Int32Array(memory);
  }

  /** Makes a call claimable. The parent does this before sending it. */
  offer(sequence: number): void {
    Atomics.store(this.#slots, sequence % CLAIM_CAPACITY, toSlotValue(sequence));
  }

  /** Claims a call. Returns false if the other side has already claimed it. */
  take(sequence: number): boolean {
    const offered = toSlotValue(sequence);
    return Atomics.compareExchange(this.#slots, sequence % CLAIM_CAPACITY, offered, 0) === offered;
  }
}

import { List, type Place } from "../base/index.js";
import type { Attempt } from "../job/index.js";
import type { Families } from "./families.js";
import type { PoolJob } from "./pool-job.js";

/** One attempt's use of a pool. */
export interface Seat {
  readonly slots: Slots;
  /** Set while the attempt is blocked on other jobs. */
  blocked: { resume?: () => void; inLine?: Place } | undefined;
  lender: Seat | undefined;
  borrower: Seat | undefined;
}

/** A ready job, and the blocked attempt whose slot it may run in. */
export interface Loan {
  readonly job: PoolJob;
  readonly lender: Seat;
}

function* seatsAbove(maker: Attempt): Generator<Seat> {
  for (let attempt: Attempt | undefined = maker; attempt; attempt = attempt.parent) {
    if ("slots" in attempt.host) yield attempt.host as unknown as Seat;
  }
}

/**
 * Keeps a pool to its size. An attempt that is blocked on other jobs keeps its slot from the backlog
 * but lends it to its descendants, and it continues only when there is room for it again.
 */
export class Slots {
  size: number;
  readonly #families: Families;
  readonly #blocked = new Set<Seat>();
  readonly #resuming = new List<Seat>();
  #seated = 0;
  #loans = 0;

  constructor(size: number, families: Families) {
    this.size = size;
    this.#families = families;
  }

  /** Attempts whose handlers have not returned, including blocked and aborted ones. */
  get seated(): number {
    return this.#seated;
  }

  get loans(): number {
    return this.#loans;
  }

  /** How many jobs of the backlog could start. */
  get free(): number {
    return this.size - this.#seated + this.#loans;
  }

  /** Whether every slot is held by a blocked attempt. */
  get isStalled(): boolean {
    return this.#active === 0 && this.free <= 0;
  }

  take(seat: Seat, lender: Seat | undefined): void {
    this.#seated++;
    if (!lender) return;
    this.#loans++;
    seat.lender = lender;
    lender.borrower = seat;
  }

  release(seat: Seat): void {
    this.#seated--;
    if (seat.lender) this.#endLoan(seat.lender);
  }

  block(seat: Seat): void {
    // Another branch of the handler has begun to wait, so this one's answer need not be held back.
    seat.blocked?.inLine?.leave();
    seat.blocked?.resume?.();
    seat.blocked = {};
    this.#blocked.add(seat);
  }

  /** Continues a blocked attempt once there is room for it. */
  resumeWhenRoom(seat: Seat, resume: () => void): void {
    seat.blocked = { resume, inLine: this.#resuming.push(seat) };
  }

  /** Counts an attempt as active again, room or no room. A borrower now owns the slot it is in. */
  unblock(seat: Seat): void {
    const { blocked } = seat;
    if (!blocked) return;
    seat.blocked = undefined;
    this.#blocked.delete(seat);
    if (seat.borrower) this.#endLoan(seat);
    blocked.inLine?.leave();
    blocked.resume?.();
  }

  /** Lets attempts whose waits are over continue. They go before any new start. */
  resumeDue(): void {
    while (this.#resuming.size > 0 && this.#active < this.size) {
      this.unblock(this.#resuming.first as Seat);
    }
  }

  /** A job that can start although no slot is free. */
  findLoan(): Loan | undefined {
    if (this.#blocked.size === 0 || this.#active >= this.size) return undefined;
    for (const [maker, job] of this.#families.firsts()) {
      for (const lender of seatsAbove(maker)) {
        if (lender.slots === this && lender.blocked && !lender.borrower) return { job, lender };
      }
    }
    return this.isStalled ? this.#loanToBreakCycle() : undefined;
  }

  get #active(): number {
    return this.#seated - this.#blocked.size;
  }

  /**
   * Descendants alone cannot help when the jobs of pool A all wait for children in pool B, and
   * those of B for children in A. In such a cycle a slot goes to the other pool's child.
   */
  #loanToBreakCycle(): Loan | undefined {
    const visited = new Set<Slots>([this]);
    const waitsOnUs = (maker: Attempt, isFirstStep: boolean): boolean => {
      for (const { slots } of seatsAbove(maker)) {
        if (slots === this && !isFirstStep) return true;
        if (visited.has(slots) || !slots.isStalled) continue;
        visited.add(slots);
        for (const [other] of slots.#families.firsts()) if (waitsOnUs(other, false)) return true;
      }
      return false;
    };
    const lender = [...this.#blocked].find((seat) => !seat.borrower);
    for (const [maker, job] of this.#families.firsts()) {
      if (lender && waitsOnUs(maker, true)) return { job, lender };
    }
    return undefined;
  }

  #endLoan(lender: Seat): void {
    this.#loans--;
    if (lender.borrower) lender.borrower.lender = undefined;
    lender.borrower = undefined;
  }
}

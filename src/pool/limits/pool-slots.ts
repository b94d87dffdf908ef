import type { Caller } from "../../actor/index.js";
import { List, type ListHandle } from "../../base/index.js";
import { Attempt } from "../../job/index.js";
import type { ChildJobIndex } from "../backlog/child-job-index.js";
import type { PoolJob } from "../pool-job.js";

/** One attempt's use of a pool. */
export interface Seat {
  readonly slots: Slots;
  readonly job: PoolJob | undefined;
  /** Set while the attempt is blocked on other jobs. */
  blocked: { resume?: () => void; inLine?: ListHandle } | undefined;
  lender: Seat | undefined;
  borrower: Seat | undefined;
}

/** A ready job, and the blocked attempt whose slot it may run in. */
export interface Loan {
  readonly job: PoolJob;
  readonly lender: Seat;
}

/** The seats, in any pool, of a caller and its ancestors that are still going, nearest first. */
export function* seatsAbove(caller: Caller | undefined): Generator<Seat> {
  let attempt = caller instanceof Attempt ? caller : undefined;
  for (; attempt; attempt = attempt.parent) {
    const host = attempt.host as Partial<Seat>;
    if (host.slots instanceof Slots && !attempt.hasEnded) yield host as Seat;
  }
}

/** The pools that could not start anything when they last looked. */
const stalled = new Set<Slots>();

/**
 * Keeps a pool to its size. An attempt that is blocked on other jobs keeps its slot from the backlog
 * but lends it to its descendants, and it continues only when there is room for it again.
 */
export class Slots {
  size: number;
  private readonly families: ChildJobIndex;
  private readonly review: () => void;
  private readonly blocked = new Set<Seat>();
  private readonly resuming = new List<Seat>();
  private taken = 0;
  private loans = 0;

  /** `review` is called when a job may have become able to borrow a slot. */
  constructor(size: number, families: ChildJobIndex, review: () => void) {
    this.review = review;
    this.size = size;
    this.families = families;
  }

  /** Attempts whose handlers have not returned, including blocked and aborted ones. */
  get seated(): number {
    return this.taken;
  }

  /** How many jobs of the backlog could start. */
  get free(): number {
    return this.size - this.taken + this.loans;
  }

  /** Whether every slot is held by a blocked attempt. */
  get isStalled(): boolean {
    return this.active === 0 && this.free <= 0;
  }

  take(seat: Seat, lender: Seat | undefined): void {
    this.taken++;
    if (!lender) return;
    this.loans++;
    seat.lender = lender;
    lender.borrower = seat;
  }

  release(seat: Seat): void {
    this.taken--;
    if (seat.lender) this.endLoan(seat.lender);
  }

  block(seat: Seat): void {
    // Another branch of the handler has begun to wait, so this one's answer need not be held back.
    seat.blocked?.inLine?.remove();
    seat.blocked?.resume?.();
    seat.blocked = {};
    this.blocked.add(seat);
  }

  /** Continues a blocked attempt once there is room for it. */
  resumeWhenRoom(seat: Seat, resume: () => void): void {
    seat.blocked = { resume, inLine: this.resuming.push(seat) };
  }

  /** Counts an attempt as active again, room or no room. A borrower now owns the slot it is in. */
  unblock(seat: Seat): void {
    const { blocked } = seat;
    if (!blocked) return;
    seat.blocked = undefined;
    this.blocked.delete(seat);
    if (this.blocked.size === 0) stalled.delete(this);
    if (seat.borrower) this.endLoan(seat);
    blocked.inLine?.remove();
    blocked.resume?.();
  }

  /** Lets attempts whose waits are over continue. They go before any new start. */
  resumeDue(): void {
    while (this.resuming.size > 0 && this.active < this.size) {
      this.unblock(this.resuming.first as Seat);
    }
  }

  /** A job that can start although no slot is free. */
  findLoan(): Loan | undefined {
    if (this.blocked.size === 0 || this.active >= this.size) return undefined;
    for (const [maker, job] of this.families.firsts(false)) {
      for (const lender of seatsAbove(maker)) if (this.canLend(lender)) return { job, lender };
    }
    return this.isStalled ? this.loanToBreakCycle() : undefined;
  }

  /** Has every stalled pool look again for a loan: a new wait for a key may have closed a cycle. */
  static reviewStalled(): void {
    for (const slots of stalled) slots.review();
    stalled.clear();
  }

  private get active(): number {
    return this.taken - this.blocked.size;
  }

  private canLend(seat: Seat): boolean {
    return seat.slots === this && seat.blocked !== undefined && !seat.borrower;
  }

  /**
   * Descendants alone cannot help when a child is in line for a key that a job of the backlog has,
   * or when the jobs of pool A all wait for children in pool B, and those of B for children in A.
   * So when nothing can run, an attempt lends to any job that it is, in the end, held up by.
   */
  private loanToBreakCycle(): Loan | undefined {
    const seen = new Set<Seat | Slots>([this]);
    for (const [first, job] of this.families.firsts(true)) {
      const makers = new Set([first]);
      for (const maker of makers) {
        for (const seat of seatsAbove(maker)) {
          if (this.canLend(seat)) return { job, lender: seat };
          if (seen.has(seat)) break;
          const { slots } = seat;
          const needsSlot = slots.isStalled && !seen.has(slots);
          const lane = needsSlot ? undefined : seat.job?.position?.lane;
          seen.add(seat).add(slots);
          if (needsSlot || lane) for (const next of slots.families.makers(lane)) makers.add(next);
        }
      }
    }
    stalled.add(this);
    return undefined;
  }

  private endLoan(lender: Seat): void {
    this.loans--;
    if (lender.borrower) lender.borrower.lender = undefined;
    lender.borrower = undefined;
  }
}

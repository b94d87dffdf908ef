/** An attempt that occupies a slot: a pool's worker, or the executor of a stored job. */
export interface SlotHolder<Holder> {
  /** The blocked attempt whose slot this one runs in. */
  lender: Holder | undefined;
  /** The attempt that runs in this one's slot while this one is blocked. */
  borrower: Holder | undefined;
}

/**
 * Limits how many attempts run at once, in a pool and in a queue's worker.
 *
 * An attempt that waits for other jobs is blocked. Its slot is not free for the backlog, but it can be
 * lent to a job that the attempt needs: otherwise jobs that fill every slot would wait for ever for the
 * jobs that they submitted. When the wait is over, the attempt resumes as soon as there is room for it.
 * A subclass chooses the borrowers, and says when there is room.
 */
export abstract class Slots<Holder extends SlotHolder<Holder>> {
  size: number;
  /** Attempts whose handlers have not returned, including blocked and aborted ones. */
  taken = 0;
  protected readonly blocked = new Set<Holder>();
  /** Blocked attempts whose waits are over, each with the function that continues it. */
  private readonly resuming = new Map<Holder, () => void>();
  /** Maps a lender that had to resume without room to its former borrower, which now runs over the limit. */
  private readonly excessBorrowers = new Map<Holder, Holder>();
  private loans = 0;

  constructor(size: number) {
    this.size = size;
  }

  /** Whether a blocked attempt can continue without breaking a limit. */
  protected abstract canResume(holder: Holder): boolean;
  /** True if `canResume` gives the same answer for all, so that the first refusal ends a search. */
  protected abstract readonly resumesInOrder: boolean;

  /** How many jobs of the backlog could start. Negative while more than `size` slots are in use. */
  get free(): number {
    return this.size - this.taken + this.loans;
  }

  /** Whether just `size` attempts hold slots, and none of them is blocked or runs in a lent slot. */
  get isFullWithoutLoans(): boolean {
    return (
      this.taken === this.size && this.loans + this.blocked.size + this.excessBorrowers.size === 0
    );
  }

  isBlocked(holder: Holder): boolean {
    return this.blocked.has(holder);
  }

  canLend(holder: Holder): boolean {
    return this.blocked.has(holder) && !holder.borrower;
  }

  /** Gives `holder` the slot of `lender` or, without one, a slot of its own. */
  take(holder: Holder, lender?: Holder): void {
    this.taken++;
    if (lender) this.beginLoan(lender, holder);
  }

  /** Frees the slot of an attempt whose handler has returned or been abandoned. */
  release(holder: Holder): void {
    const { lender } = holder;
    this.taken--;
    if (lender) this.endLoan(lender);
    if (this.excessBorrowers.size > 0) this.removeExcessBorrower(holder, lender);
  }

  /** Marks an attempt as waiting for other jobs. */
  block(holder: Holder): void {
    // If an earlier wait is over, another branch of the handler began this one and is running anyway.
    this.continueWait(holder);
    this.blocked.add(holder);
  }

  /** Calls `resume` when there is room for a blocked attempt, or at once if that is `urgent`. */
  resume(holder: Holder, resume: () => void, urgent: boolean): void {
    if (!this.blocked.has(holder)) return resume();
    this.resuming.set(holder, resume);
    if (urgent) this.unblock(holder);
    else this.resumeWaiting();
  }

  /** Resumes the attempts whose waits are over and that have room. Call it before starting new jobs. */
  resumeWaiting(): void {
    if (this.resuming.size === 0) return;
    for (const holder of this.resuming.keys()) {
      if (this.canResume(holder)) this.unblock(holder);
      else if (this.resumesInOrder) return;
    }
  }

  /** Counts an attempt as running again, even without room. Its borrower then owns a slot. */
  unblock(holder: Holder): void {
    if (this.blocked.size === 0 || !this.blocked.has(holder)) return;
    const { borrower } = holder;
    if (borrower) {
      if (!this.canResume(holder)) this.excessBorrowers.set(holder, borrower);
      this.endLoan(holder);
    }
    this.blocked.delete(holder);
    this.continueWait(holder);
  }

  private continueWait(holder: Holder): void {
    const resume = this.resuming.get(holder);
    this.resuming.delete(holder);
    resume?.();
  }

  /** A slot that was borrowed and lent on passes to the last borrower, if that is still running. */
  private removeExcessBorrower(released: Holder, lender: Holder | undefined): void {
    const lastBorrower = this.excessBorrowers.get(released);
    if (lender && lastBorrower) this.beginLoan(lender, lastBorrower);
    for (const [holder, borrower] of this.excessBorrowers) {
      if (holder === released || borrower === released) this.excessBorrowers.delete(holder);
    }
  }

  private beginLoan(lender: Holder, borrower: Holder): void {
    this.loans++;
    lender.borrower = borrower;
    borrower.lender = lender;
  }

  private endLoan(lender: Holder): void {
    this.loans--;
    if (lender.borrower) lender.borrower.lender = undefined;
    lender.borrower = undefined;
  }
}

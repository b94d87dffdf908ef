import type { Caller } from "../../actor/index.js";
import { Attempt, type SlotHolder, Slots } from "../../job/index.js";
import type { ChildJobIndex } from "../backlog/child-job-index.js";
import type { PoolJob } from "../pool-job.js";

/** A worker, as the slots see it. */
export interface PoolSlotHolder extends SlotHolder<PoolSlotHolder> {
  readonly slots: PoolSlots;
  readonly job: PoolJob | undefined;
}

/** A ready job, and the blocked attempt whose slot it may run in. */
export interface Loan {
  readonly job: PoolJob;
  readonly lender: PoolSlotHolder;
}

/** The workers, of any pool, that are running a caller and its ancestors, nearest first. */
export function* findHolders(caller: Caller | undefined): Generator<PoolSlotHolder> {
  let attempt = caller instanceof Attempt ? caller : undefined;
  for (; attempt; attempt = attempt.maker) {
    const host = attempt.host as Partial<PoolSlotHolder>;
    if (host.slots instanceof PoolSlots && !attempt.hasEnded) yield host as PoolSlotHolder;
  }
}

/** The pools in which every slot is blocked, and whose last search for a loan found none. */
const stalled = new Set<PoolSlots>();

/** Makes every stalled pool search again for a loan. A new wait for a key may have closed a cycle. */
export function retryStalledPools(): void {
  for (const slots of stalled) slots.onLoanPossible();
  stalled.clear();
}

/** A pool's slots. A blocked attempt lends its slot to its descendants. */
export class PoolSlots extends Slots<PoolSlotHolder> {
  protected readonly resumesInOrder = true;
  readonly onLoanPossible: () => void;
  private readonly children: ChildJobIndex;

  constructor(size: number, children: ChildJobIndex, onLoanPossible: () => void) {
    super(size);
    this.children = children;
    this.onLoanPossible = onLoanPossible;
  }

  /** Whether every slot is held by a blocked attempt. */
  get isStalled(): boolean {
    return this.active === 0 && this.free <= 0;
  }

  /** Finds a job that can start although no slot is free. */
  findLoan(): Loan | undefined {
    if (this.blocked.size === 0 || this.active >= this.size) return undefined;
    for (const [maker, job] of this.children.nextJobs(false)) {
      for (const lender of findHolders(maker)) if (this.canLend(lender)) return { job, lender };
    }
    return this.isStalled ? this.findLoanToBreakCycle() : undefined;
  }

  override unblock(holder: PoolSlotHolder): void {
    if (this.blocked.size === 0) return;
    super.unblock(holder);
    if (this.blocked.size === 0) stalled.delete(this);
  }

  protected canResume(): boolean {
    return this.active < this.size;
  }

  private get active(): number {
    return this.taken - this.blocked.size;
  }

  /**
   * Lending only to descendants is not enough in two cases: a child waits for a key that an unrelated
   * ready job holds, or the jobs of pool A all wait for children in pool B while those of B wait for
   * children in A. So when nothing can run, an attempt lends to any job that it indirectly waits for.
   */
  private findLoanToBreakCycle(): Loan | undefined {
    const seen = new Set<PoolSlotHolder | PoolSlots>([this]);
    for (const [first, job] of this.children.nextJobs(true)) {
      const makers = new Set([first]);
      for (const maker of makers) {
        for (const holder of findHolders(maker)) {
          if (this.canLend(holder)) return { job, lender: holder };
          if (seen.has(holder)) break;
          const { slots } = holder;
          const needsSlot = slots.isStalled && !seen.has(slots);
          const keyQueue = needsSlot ? undefined : holder.job?.position?.keyQueue;
          seen.add(holder).add(slots);
          if (!needsSlot && !keyQueue) continue;
          for (const next of slots.children.makers(keyQueue)) makers.add(next);
        }
      }
    }
    stalled.add(this);
    return undefined;
  }
}

import { type ClaimableTask, SUSPECT_LOSSES } from "../../../store/index.js";
import { toStoredCount } from "../../format/numbers.js";
import type { Task } from "../../tasks/registry.js";
import type { JobExecutor } from "../execution/executor.js";
import type { WorkerSlots } from "../execution/worker-slots.js";
import { LoanPlanner } from "../waits/loan-planner.js";
import type { WaitGraph } from "../waits/wait-graph.js";
import type { WorkerCore } from "../worker.js";
import type { ExchangeResult, PlannedClaim } from "./claim-tracker.js";
import { Dispatcher } from "./dispatcher.js";

/** The most jobs that one exchange claims. */
const MAX_CLAIMED = 1000;

/** A task as a claim lists it. `most` is how many of its jobs the claim may take. */
export function toClaimableTask(task: Task, most: number): ClaimableTask {
  const { name, concurrency, rate = null, maxLosses = 5 } = task;
  return {
    name,
    most: toStoredCount(most),
    concurrency: concurrency === undefined ? null : toStoredCount(concurrency),
    rate,
    maxLosses: toStoredCount(maxLosses),
  };
}

/** Decides what each exchange claims, from the worker's free slots and limits, and passes the jobs to the dispatcher. */
export class ClaimPlanner {
  readonly slots: WorkerSlots;
  protected readonly worker: WorkerCore;
  protected readonly dispatcher: Dispatcher;
  readonly #loans: LoanPlanner;
  /** The lender of the planned loan that the last claim asked for. */
  #plannedLender: number | undefined;
  #wasLendersTurn = false;
  /** Set if the last claim was for the open batches. */
  protected isBatchClaim = false;

  /** The worker must be of a kind that has slots. */
  constructor(worker: WorkerCore) {
    this.worker = worker;
    this.slots = worker.slots as WorkerSlots;
    this.dispatcher = new Dispatcher(worker, this.slots);
    this.#loans = new LoanPlanner(worker, this.slots);
  }

  /** What to claim now, or null if there is no slot to fill. With `batchesOnly`, only open batches are filled. */
  nextClaim(batchesOnly: boolean): PlannedClaim | null {
    const { batches } = this.dispatcher;
    this.dispatcher.onClaimPlanned();
    this.#plannedLender = undefined;
    this.isBatchClaim = false;
    if (this.dispatcher.deferClaimIfNeeded()) return null;
    if (batchesOnly) return this.#planForBatches();
    if (!batches.needsClaim) return this.#planForSlots() ?? this.#planForBatches();
    // A claim for the slots follows, whatever this one finds.
    this.worker.claimSignal.notify();
    return this.#planForBatches();
  }

  /** Takes the answer to the exchange that sent `claim`. */
  onClaimed({ claimed }: ExchangeResult, _claim: PlannedClaim | null): void {
    if (this.#plannedLender !== undefined) {
      for (const { job } of claimed) job.lender ??= this.#plannedLender;
      // More loans may be planned.
      this.worker.claimSignal.notify();
    }
    this.dispatcher.add(claimed, this.isBatchClaim);
  }

  /** Whether the last claim was only for spare or lent slots, and so did not ask for the jobs of an open batch. */
  hasSkippedBatches(claim: PlannedClaim | null): boolean {
    return claim?.count === 0 && !this.isBatchClaim && !this.dispatcher.batches.isEmpty;
  }

  /** True if every running job is waiting for another, and no other job can start without a loan. */
  get isStalled(): boolean {
    const { slots } = this;
    const hasRoom = this.dispatcher.takesBacklog && slots.free > 0 && !slots.canLendTaskLimit;
    return !hasRoom && [...this.worker.running].every((job) => slots.isBlocked(job.slotHolder));
  }

  /** Plans to lend the waiting jobs' slots to the ready jobs that `graph` shows them to need. */
  async planLoans(graph: WaitGraph): Promise<void> {
    await this.#loans.plan(graph);
    if (!this.#loans.isEmpty) this.worker.claimSignal.notify();
  }

  #planForBatches(): PlannedClaim | null {
    const { dispatcher, worker } = this;
    if (dispatcher.batches.isEmpty) return null;
    const { queues, strictOrder } = worker.settings;
    const tasks = this.#listTasks([...worker.running, ...dispatcher.unstarted])
      .map((task) => ({
        ...task,
        most: Math.min(task.most, dispatcher.batches.getRoom(task.name)),
      }))
      .filter(({ most }) => most > 0);
    const count = Math.min(
      tasks.reduce((sum, { most }) => sum + most, 0),
      MAX_CLAIMED,
    );
    this.isBatchClaim = true;
    dispatcher.batches.onClaimPlanned();
    return {
      queues,
      strictOrder,
      tasks,
      count,
      spare: 0,
      minPriority: 0,
      suspect: false,
      lenders: [],
    };
  }

  #planForSlots(): PlannedClaim | null {
    const { slots, dispatcher, worker } = this;
    const loan = this.#loans.takeNext();
    this.#plannedLender = loan?.lender;
    const onlyLends = loan !== undefined || this.#isLendersTurn();
    const takesBacklog = dispatcher.takesBacklog && !onlyLends;
    const count = takesBacklog ? Math.min(dispatcher.room, MAX_CLAIMED) : 0;
    const spare = takesBacklog ? Math.min(dispatcher.spareRoom, MAX_CLAIMED) : 0;
    const lenders = slots.lenderIds;
    if (count + spare + lenders.length === 0) return null;

    const held = [...worker.running, ...dispatcher.unstarted];
    const active = slots.hasBlocked ? held.filter((job) => !slots.isBlocked(job.slotHolder)) : held;
    const tasks = this.#listTasks(onlyLends ? active : held);
    // A job that has lost several workers may be what kills them, so only one such job runs at a time.
    const mayClaimSuspect = !active.some(({ job }) => job.losses >= SUSPECT_LOSSES);
    const { queues, strictOrder, spareMinPriority: minPriority } = worker.settings;
    const claim = {
      queues,
      strictOrder,
      tasks,
      count,
      spare,
      minPriority,
      suspect: mayClaimSuspect,
      lenders,
    };
    return loan ? { ...claim, count: 1, lenders: [], only: { id: loan.id, early: false } } : claim;
  }

  /** The tasks whose handlers are loaded. Each may claim its limit in the worker's `limits`, minus its jobs in `counted`. */
  #listTasks(counted: JobExecutor[]): ClaimableTask[] {
    const { tasks, limits } = this.worker.settings;
    return tasks.flatMap((task) => {
      if (task.host?.isReady === false) return [];
      const limit = limits?.get(task.name);
      if (limit === undefined) return toClaimableTask(task, Number.POSITIVE_INFINITY);
      const used = counted.filter((executor) => executor.task === task).length;
      return toClaimableTask(task, Math.max(0, limit - used));
    });
  }

  /**
   * A blocked job also lends its share of the worker's `limits`, but only to the jobs that it needs. A claim
   * has just one number for each task, so claims for those jobs and claims for the backlog take turns.
   */
  #isLendersTurn(): boolean {
    const { claims, claimSignal } = this.worker;
    const { canLendTaskLimit } = this.slots;
    const isLendersTurn = canLendTaskLimit && !this.#wasLendersTurn;
    this.#wasLendersTurn = isLendersTurn;
    if (isLendersTurn || (canLendTaskLimit && claims.hasReports)) claimSignal.notify();
    return isLendersTurn;
  }
}

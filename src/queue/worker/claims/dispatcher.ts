import {
  JobwardenError,
  List,
  nextMicrotask,
  resumeLater,
  shouldYield,
} from "../../../base/index.js";
import { isUniqueKey } from "../../enqueue/new-job.js";
import { BatchCollector } from "../batches/batch-collector.js";
import { JobBatch } from "../batches/job-batch.js";
import type { JobExecutor } from "../execution/executor.js";
import type { WorkerSlots } from "../execution/worker-slots.js";
import type { WorkerCore } from "../worker.js";

/** Whether a job is still to start, and was not claimed for a lent slot. */
function needsOwnSlot({ phase, job }: JobExecutor): boolean {
  return phase === "claimed" && job.lender === null;
}

/**
 * Starts claimed jobs in the worker's slots. A job that finds no slot waits in a buffer if the worker
 * prefetches. Otherwise it is released back to the store.
 */
export class Dispatcher {
  /** Set once a worker for a single job has made its claim. */
  isClosed = false;
  readonly batches: BatchCollector;
  readonly #worker: WorkerCore;
  readonly #slots: WorkerSlots;
  readonly #buffer = new List<JobExecutor>();
  #isDispatching = false;
  /** Set while the claims bring jobs that cannot wait in the buffer. */
  #isPrefetchSuspended = false;
  /** Set if the buffer may hold a job, behind others, that must start now or be released. */
  #needsFullPass = false;
  /**
   * Set once a pass has released a job for lack of a slot. The jobs behind it would overtake it, so they are
   * released too. The pass then does not yield, since one of them could get a slot that is freed meanwhile.
   */
  #releasesRest = false;
  /** Set if such a release came after the last claim was planned. That claim's jobs would overtake the job too. */
  #releasesClaim = false;
  /** Set from the answer to a claim for the open batches until its jobs have been dispatched. */
  #hasBatchClaim = false;
  /** Set if a claim has been put off until the end of the current pass. */
  #hasDeferredClaim = false;

  constructor(worker: WorkerCore, slots: WorkerSlots) {
    this.#worker = worker;
    this.#slots = slots;
    this.batches = new BatchCollector(worker.claimSignal.notify);
    worker.onSlotsChanged = () => {
      this.#startBatchesUnlessClaiming();
      this.#dispatchSoon();
    };
    worker.onHoldBegan = () => {
      for (const executor of this.unstarted) this.#releaseIfOnHold(executor);
    };
  }

  /** Whether the worker takes any ready job. If not, it still takes the jobs that its running jobs wait for. */
  get takesBacklog(): boolean {
    return !this.isClosed && !this.#worker.isStopping;
  }

  /** The claimed jobs that are in the buffer or in an open batch. */
  get unstarted(): JobExecutor[] {
    return this.#buffer.toArray().concat(this.batches.waiting);
  }

  /** How many more jobs fit in the ordinary slots and the buffer. */
  get room(): number {
    const prefetches = this.#mayBuffer && !this.#isPrefetchSuspended;
    const prefetch = prefetches ? this.#worker.settings.prefetch : 0;
    return Math.max(0, Math.max(0, this.#slots.free) + prefetch - this.#buffer.size);
  }

  /** The free spare slots that no buffered job is about to take. */
  get spareRoom(): number {
    const { freeSpare } = this.#slots;
    if (freeSpare === 0) return 0;
    const { spareMinPriority } = this.#worker.settings;
    const urgent = this.#buffer.toArray().filter(({ job }) => job.priority >= spareMinPriority);
    return Math.max(0, freeSpare - urgent.length);
  }

  /**
   * Returns true if the next claim must wait for the current pass to end, which then wakes the claim loop. Until
   * then the room in an open batch is not known, since the buffer may hold more jobs for it.
   */
  deferClaimIfNeeded(): boolean {
    const mustWait = this.#isDispatching && !this.batches.isEmpty;
    this.#hasDeferredClaim ||= mustWait;
    return mustWait;
  }

  /** Call it when a claim is planned. The store gets the releases so far before it serves that claim. */
  onClaimPlanned(): void {
    this.#releasesClaim = false;
  }

  /** Starts, buffers or releases jobs that have just been claimed. `isBatchClaim` says that the claim was for the open batches. */
  add(claimed: JobExecutor[], isBatchClaim: boolean): void {
    if (claimed.length === 0 && !isBatchClaim) return;
    this.#hasBatchClaim ||= isBatchClaim;
    const releasesAll = this.#releasesClaim && !isBatchClaim;
    for (const executor of claimed) {
      if (releasesAll && needsOwnSlot(executor)) this.#release(executor);
      else this.#buffer.push(executor);
    }
    if (this.#worker.settings.prefetch > 0) {
      this.#isPrefetchSuspended = claimed.some((executor) => this.#mustStartNow(executor));
      this.#needsFullPass ||= claimed.some((executor) => !this.#canWait(executor));
    }
    if (!this.#isDispatching) this.#dispatch();
  }

  #dispatchSoon(): void {
    if (this.#isDispatching || this.#buffer.size === 0) return;
    this.#isDispatching = true;
    nextMicrotask(this.#dispatch);
  }

  readonly #dispatch = (): void => {
    const buffer = this.#buffer;
    this.#isDispatching = true;
    for (let executor = buffer.first; executor; executor = buffer.first) {
      if (!this.#releasesRest && shouldYield()) return resumeLater(this.#dispatch);
      if (!this.#startOrRelease(executor)) break;
      buffer.shift();
    }
    // A job that may use a spare slot, a lent slot or an open batch does not wait behind jobs that may not.
    if (this.#needsFullPass || this.#slots.freeSpare > 0 || !this.batches.isEmpty) {
      for (const executor of buffer.toArray()) {
        buffer.shift();
        if (!this.#startOrRelease(executor)) buffer.push(executor);
      }
    }
    this.#needsFullPass = this.#releasesRest = this.#isDispatching = false;
    if (this.#hasBatchClaim) this.batches.onClaimed();
    this.#hasBatchClaim = false;
    this.#startBatchesUnlessClaiming();
    if (this.#hasDeferredClaim) this.#worker.claimSignal.notify();
    this.#hasDeferredClaim = false;
  };

  /** A worker that is stopping or paused claims no jobs for its open batches. */
  #startBatchesUnlessClaiming(): void {
    if (!this.batches.isEmpty && !(this.takesBacklog && this.#slots.size > 0))
      this.batches.startAll();
  }

  /** The store does not know of a hold yet while the report that asks for it is on its way. */
  #releaseIfOnHold(executor: JobExecutor): void {
    if (executor.phase !== "claimed" || !this.#worker.claims.isOnHold(executor.job)) return;
    executor.releaseToStore(new JobwardenError("STOPPED", "A RetryAfterError has put it on hold"));
  }

  /** Returns false if there is no room for the job. */
  #tryStart(executor: JobExecutor): boolean {
    const worker = this.#worker;
    const { task, job } = executor;
    if (!task.batch) {
      const hasSlot = this.#slots.tryTake(executor, worker.isStopping);
      if (hasSlot) worker.execute(executor);
      return hasSlot;
    }
    // A job that has lost a worker may be what killed it, and must not take others with it again.
    const runsAlone = job.losses > 0;
    const mustStartNow = this.#mustStartNow(executor);
    if (runsAlone) this.batches.stopWaiting(task);
    else if (this.batches.tryAdd(executor, mustStartNow)) return true;
    const batch = new JobBatch(worker, executor);
    if (!this.#slots.tryTake(batch, worker.isStopping)) return false;
    if (runsAlone) {
      batch.add(executor);
      batch.start();
      return true;
    }
    // There is no use in waiting for more jobs than the task's limits let it have.
    const limits = [task.batch.size, task.concurrency, worker.settings.limits?.get(task.name)];
    const size = Math.min(...limits.filter((limit) => limit !== undefined));
    this.batches.open(batch, { ...task.batch, size: Math.max(1, size) });
    return this.batches.tryAdd(executor, mustStartNow);
  }

  /** Returns false if the job is to stay in the buffer. */
  #startOrRelease(executor: JobExecutor): boolean {
    this.#releaseIfOnHold(executor);
    if (executor.phase === "claimed" && this.#tryStart(executor)) return true;
    if (this.#canWait(executor) && this.#mayBuffer && !this.#releasesRest) return false;
    if (needsOwnSlot(executor)) this.#releasesRest = this.#releasesClaim = true;
    this.#release(executor);
    return true;
  }

  #release(executor: JobExecutor): void {
    const message = `${this.#worker.label} has no slot for it`;
    executor.releaseToStore(new JobwardenError("STOPPED", message));
  }

  /** No job is buffered while a running job waits for others, since it could be waiting for that very job. */
  get #mayBuffer(): boolean {
    const isPrefetching = this.#worker.settings.prefetch > 0 && this.#slots.size > 0;
    return isPrefetching && this.takesBacklog && this.#worker.waitingJobs.length === 0;
  }

  #canWait(executor: JobExecutor): boolean {
    return needsOwnSlot(executor) && !this.#mustStartNow(executor);
  }

  /** The store counts a buffered job as started. For these jobs that would break a guarantee. */
  #mustStartNow({ job, task }: JobExecutor): boolean {
    // A store of version 1 would count the claim against the rate even if the job were released.
    if (!this.#worker.client.isVersion2) return false;
    // Its expiry and its rate limits were checked at the claim, and must still hold when its handler starts.
    if (job.mustStartNow || task.rate) return true;
    // If this worker were lost, a job that may run only once would fail without having run.
    if (task.maxLosses === 0) return true;
    // A job whose unique mode is debounce or rerun accepts new inputs until it starts.
    return (task.unique?.mode ?? "keep") !== "keep" || isUniqueKey(job.key, task.name);
  }
}

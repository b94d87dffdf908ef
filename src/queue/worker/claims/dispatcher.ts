import { JobwardenError, List, nextMicrotask, nextTurn, shouldYield } from "../../../base/index.js";
import { isUniqueKey } from "../../enqueue/new-job.js";
import type { JobExecutor } from "../execution/executor.js";
import type { WorkerSlots } from "../execution/worker-slots.js";
import type { WorkerCore } from "../worker.js";

/**
 * Starts claimed jobs in the worker's slots. A job that finds no slot waits in a buffer if the worker
 * prefetches. Otherwise it is released back to the store.
 */
export class Dispatcher {
  /** Set once a worker for a single job has made its claim. */
  isClosed = false;
  readonly #worker: WorkerCore;
  readonly #slots: WorkerSlots;
  readonly #buffer = new List<JobExecutor>();
  #isDispatching = false;
  /** Set while the claims bring jobs that cannot wait in the buffer. */
  #isPrefetchSuspended = false;
  /** Set if the buffer may hold a job, behind others, that must start now or be released. */
  #needsFullPass = false;
  /** Set once a pass has released a job that had to start now. The jobs behind it would overtake it, so they go too. */
  #releasesRest = false;

  constructor(worker: WorkerCore, slots: WorkerSlots) {
    this.#worker = worker;
    this.#slots = slots;
    worker.onSlotsChanged = () => this.#dispatchSoon();
  }

  /** Whether the worker takes any ready job. If not, it still takes the jobs that its running jobs wait for. */
  get takesBacklog(): boolean {
    return !this.isClosed && !this.#worker.isStopping;
  }

  get buffered(): JobExecutor[] {
    return this.#buffer.toArray();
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
    const urgent = this.buffered.filter(({ job }) => job.priority >= spareMinPriority);
    return Math.max(0, freeSpare - urgent.length);
  }

  /** Starts, buffers or releases jobs that have just been claimed. */
  add(claimed: JobExecutor[]): void {
    if (claimed.length === 0) return;
    for (const executor of claimed) this.#buffer.push(executor);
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
      if (shouldYield()) return nextTurn(this.#dispatch);
      if (!this.#startOrRelease(executor)) break;
      buffer.shift();
    }
    // A job that may use a spare or a lent slot does not wait behind prefetched jobs that may not.
    if (this.#needsFullPass || this.#slots.freeSpare > 0) {
      for (const executor of buffer.toArray()) {
        buffer.shift();
        if (!this.#startOrRelease(executor)) buffer.push(executor);
      }
    }
    this.#needsFullPass = this.#releasesRest = this.#isDispatching = false;
  };

  /** Returns false if the job is to stay in the buffer. */
  #startOrRelease(executor: JobExecutor): boolean {
    const worker = this.#worker;
    if (executor.phase === "claimed" && this.#slots.tryTake(executor, worker.isStopping)) {
      worker.execute(executor);
      return true;
    }
    if (this.#canWait(executor) && this.#mayBuffer && !this.#releasesRest) return false;
    this.#releasesRest ||= this.#mustStartNow(executor);
    executor.releaseToStore(new JobwardenError("STOPPED", `${worker.label} has no slot for it`));
    return true;
  }

  /** No job is buffered while a running job waits for others, since it could be waiting for that very job. */
  get #mayBuffer(): boolean {
    const isPrefetching = this.#worker.settings.prefetch > 0 && this.#slots.size > 0;
    return isPrefetching && this.takesBacklog && this.#worker.waitingJobs.length === 0;
  }

  #canWait(executor: JobExecutor): boolean {
    const { phase, job } = executor;
    return phase === "claimed" && job.lender === null && !this.#mustStartNow(executor);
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

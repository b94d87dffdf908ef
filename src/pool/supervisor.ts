import { List, nextMicrotask, nextTurn, shouldYield } from "../base/index.js";
import type { Attempt } from "../job/index.js";
import type { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import { Worker } from "./worker.js";

/**
 * The supervisor of a pool's workers: it starts them on demand, replaces any that exits, and has
 * them begin their jobs in order. It needs no restart budget, since an attempt contains whatever a
 * handler does and a worker can only be ended from outside.
 */
export class Crew {
  private readonly scheduler: Scheduler;
  /** Includes dead workers whose aborted handlers still hold a slot. */
  private readonly workers = new Set<Worker>();
  private readonly beginning = new List<Attempt>();
  private idle: Worker[] = [];
  private willBegin = false;
  private living = 0;
  restarts = 0;

  constructor(scheduler: Scheduler) {
    this.scheduler = scheduler;
  }

  get all(): Worker[] {
    return [...this.workers];
  }

  /** Gives a job to a worker. No handler is ever called inside the call that submitted it. */
  assign(job: PoolJob): Worker {
    const worker = this.idle.pop() ?? this.hire();
    this.beginning.push(worker.assign(job));
    if (!this.willBegin) {
      this.willBegin = true;
      nextMicrotask(this.begin);
    }
    return worker;
  }

  /** Dispatches and begins at once. Only for a stack on which no user's code is under way. */
  dispatchAndBegin(): void {
    const wasDue = this.willBegin;
    this.willBegin = true;
    this.scheduler.dispatch();
    if (!wasDue) this.begin();
  }

  /** Takes back a worker whose attempt is over. */
  rest(worker: Worker): void {
    if (worker.isDown) this.workers.delete(worker);
    else if (this.living > this.scheduler.slots.size) this.retire(worker, "normal");
    else this.idle.push(worker);
  }

  replace(worker: Worker): void {
    this.living--;
    this.restarts++;
    if (!worker.attempt) this.workers.delete(worker);
    this.idle = this.idle.filter((other) => other !== worker);
    if (this.living < this.scheduler.slots.size) this.idle.push(this.hire());
  }

  /** Retires idle workers until no more than `size` workers are left. */
  shrink(size: number, reason: unknown): void {
    while (this.living > size && this.idle.length > 0) {
      this.retire(this.idle.pop() as Worker, reason);
    }
  }

  private hire(): Worker {
    const worker = new Worker(this.scheduler);
    this.workers.add(worker);
    this.living++;
    return worker;
  }

  private retire(worker: Worker, reason: unknown): void {
    this.workers.delete(worker);
    this.living--;
    worker.retire(reason);
  }

  private readonly begin = (): void => {
    while (this.beginning.size > 0) {
      if (shouldYield()) return nextTurn(this.begin);
      const attempt = this.beginning.shift() as Attempt;
      if (!attempt.hasEnded) (attempt.host as Worker).begin();
    }
    this.willBegin = false;
  };
}

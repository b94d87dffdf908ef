import { JobwardenError, now, TimerQueue } from "../../base/index.js";
import { retryStalledPools } from "../limits/pool-slots.js";
import type { PoolJob } from "../pool-job.js";
import { ChildJobIndex } from "./child-job-index.js";
import { KeyQueue } from "./key-queue.js";
import { RunQueue } from "./run-queue.js";

/** A pool's waiting jobs. Each job waits for its delay, then for its key, and then in the run queue. */
export class Backlog {
  readonly children = new ChildJobIndex(retryStalledPools);
  private readonly ready = new RunQueue<PoolJob>();
  private readonly keyQueues = new Map<string, KeyQueue<PoolJob>>();
  private readonly keyConcurrency: number;
  private readonly delays: TimerQueue<PoolJob>;
  private readonly expiries = new TimerQueue<PoolJob>(expire);

  /** `onDue` is called when the end of a delay may have made a job ready. */
  constructor(keyConcurrency: number, onDue: () => void) {
    this.keyConcurrency = keyConcurrency;
    this.delays = new TimerQueue((job) => {
      if (job.position) job.position.delay = undefined;
      this.markDue(job);
      onDue();
    });
  }

  /** The job that should start next. */
  get first(): PoolJob | undefined {
    return this.ready.first;
  }

  get readyCount(): number {
    return this.ready.size;
  }

  /** The jobs that are in a delay or a backoff. */
  get delayed(): PoolJob[] {
    return this.delays.toArray();
  }

  get delayedCount(): number {
    return this.delays.size;
  }

  /** Every waiting job, those furthest from starting first. Removing them in this order starts none. */
  toArray(): PoolJob[] {
    const keyed = [...this.keyQueues.values()].flatMap((keyQueue) => keyQueue.waiting);
    return [...new Set([...keyed, ...this.delayed, ...this.ready.toArray()])];
  }

  /** The queue of a job's key, if that key is in use, even while the job itself is delayed. */
  findKeyQueue({ position }: PoolJob): KeyQueue<PoolJob> | undefined {
    return position?.key === undefined ? undefined : this.keyQueues.get(position.key);
  }

  /** How many of these new jobs would not have to wait for a key. `allowance` is how many a key may start now. */
  countUnblocked(jobs: readonly PoolJob[], allowance: (key: string) => number): number {
    const left = new Map<string, number>();
    return jobs.filter(({ position }) => {
      const key = position?.key;
      if (key === undefined) return true;
      const vacancies =
        left.get(key) ??
        Math.min(allowance(key), this.keyQueues.get(key)?.vacancies ?? this.keyConcurrency);
      left.set(key, vacancies - 1);
      return vacancies > 0;
    }).length;
  }

  add(job: PoolJob, due: number | undefined, expires: number | undefined): void {
    if (due === undefined && expires === undefined) return this.markDue(job);
    job.position ??= {};
    if (expires !== undefined) job.position.expiry = this.expiries.add(job, expires);
    if (due === undefined) this.markDue(job);
    else job.position.delay = this.delays.add(job, due);
  }

  /** Puts a job back for another attempt. It keeps its key, or its place in the key's queue. */
  requeue(job: PoolJob, delay: number): void {
    if (job.position?.inKeyQueue) return;
    const wait = Math.max(delay, job.startsIn);
    this.unschedule(job);
    this.add(job, wait > 0 ? now() + wait : undefined, undefined);
  }

  /** Takes a ready job out of the run queue until `due`. It keeps its key and its expiry. */
  delayUntil(job: PoolJob, due: number): void {
    this.unschedule(job);
    this.add(job, due, undefined);
  }

  /** Indexes a job again whose maker has changed. */
  makerChanged(job: PoolJob): void {
    if (job.queueIndex < 0 && !job.position?.inKeyQueue) return;
    job.position?.inChildIndex?.remove();
    if (job.position) job.position.inChildIndex = undefined;
    this.children.add(job);
  }

  /** Takes a job out to start it. If it has expired, fails it and returns false. */
  take(job: PoolJob): boolean {
    const { position } = job;
    if (position?.expiry && position.expiry.due < now()) {
      expire(job);
      return false;
    }
    this.dequeue(job, 1);
    return true;
  }

  /** Removes a job that has ended. */
  remove(job: PoolJob): void {
    this.dequeue(job, 0);
  }

  /** A handler of this job has returned or been abandoned, so its key may pass to the next job. */
  handlerReleased(job: PoolJob): void {
    const { position } = job;
    if (!position?.keyQueue) return;
    position.awaitedKeyedJobs = undefined;
    position.keyQueue.countHandlers(job, -1);
    if (job.state === "waiting" && !position.delay) this.markDue(job);
    else this.admitNext(position.keyQueue);
  }

  /** Moves a job that has no delay left to its key's queue, or to the run queue. */
  private markDue(job: PoolJob): void {
    const { position } = job;
    if (position?.key === undefined) return this.markReady(job);
    if (position.keyQueue?.holds(job)) {
      // A retry must not start beside the aborted handler of the same job.
      if (!position.keyQueue.isRunning(job)) this.markReady(job);
      return;
    }
    const { key } = position;
    const keyQueue = this.keyQueues.get(key) ?? new KeyQueue(key, this.keyConcurrency);
    this.keyQueues.set(key, keyQueue);
    position.keyQueue = keyQueue;
    position.inKeyQueue = keyQueue.push(job);
    this.admitNext(keyQueue);
    if (position.inKeyQueue) this.children.add(job);
  }

  private admitNext(keyQueue: KeyQueue<PoolJob>): void {
    const job = keyQueue.admit();
    if (job?.position) {
      job.position.inChildIndex?.remove();
      job.position.inKeyQueue = job.position.inChildIndex = undefined;
      this.markReady(job);
    } else if (keyQueue.isEmpty) this.keyQueues.delete(keyQueue.key);
  }

  private markReady(job: PoolJob): void {
    this.ready.add(job);
    if (job.maker) this.children.add(job);
  }

  /** Takes a job out of every queue. `newHandlers` is 1 if it is about to start. */
  private dequeue(job: PoolJob, newHandlers: 1 | 0): void {
    this.unschedule(job);
    const { position } = job;
    if (!position) return;
    position.expiry?.remove();
    position.inKeyQueue?.remove();
    position.expiry = position.inKeyQueue = undefined;
    if (!position.keyQueue) return;
    position.keyQueue.countHandlers(job, newHandlers);
    this.admitNext(position.keyQueue);
  }

  /** Takes a job out of the run queue and ends its delay. Its key and its expiry stay. */
  private unschedule(job: PoolJob): void {
    this.ready.remove(job);
    const { position } = job;
    if (!position) return;
    position.inChildIndex?.remove();
    position.delay?.remove();
    position.inChildIndex = position.delay = undefined;
  }
}

function expire(job: PoolJob): void {
  job.fail(new JobwardenError("EXPIRED", `${job.label} expired before it could start`));
}

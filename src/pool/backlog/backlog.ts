import {
  JobwardenError,
  type ListHandle,
  now,
  type TimerHandle,
  TimerQueue,
} from "../../base/index.js";
import type { PoolJob } from "../pool-job.js";
import { ChildJobIndex } from "./child-job-index.js";
import { KeyQueue } from "./key-queue.js";
import { RunQueue } from "./run-queue.js";

/** Where a job stands besides the run queue. A job with no key, time or maker has none. */
export interface QueuePosition {
  key?: string;
  lane?: KeyQueue;
  inLane?: ListHandle | undefined;
  inFamily?: ListHandle | undefined;
  delayed?: TimerHandle | undefined;
  expiry?: TimerHandle | undefined;
  /** The jobs behind keys that this one, or a descendant, has waited for. */
  stuckOn?: Set<PoolJob> | undefined;
}

/** A pool's waiting jobs. Each passes its delay, then its key's lane, then the run queue. */
export class Backlog {
  readonly families = new ChildJobIndex();
  private readonly ready = new RunQueue<PoolJob>();
  private readonly lanes = new Map<string, KeyQueue>();
  private readonly keyConcurrency: number;
  private readonly delays: TimerQueue<PoolJob>;
  private readonly expiries = new TimerQueue<PoolJob>(expire);

  /** `onDue` is called when the end of a delay may have made a job ready. */
  constructor(keyConcurrency: number, onDue: () => void) {
    this.keyConcurrency = keyConcurrency;
    this.delays = new TimerQueue((job) => {
      if (job.position) job.position.delayed = undefined;
      this.due(job);
      onDue();
    });
  }

  /** The job that should start next. */
  get first(): PoolJob | undefined {
    return this.ready.first;
  }

  /** The jobs that are in a delay or a backoff. */
  get delayed(): PoolJob[] {
    return this.delays.toArray();
  }

  get delayedCount(): number {
    return this.delays.size;
  }

  /** Every waiting job, those furthest from starting first, so that removing them frees none. */
  toArray(): PoolJob[] {
    const keyed = [...this.lanes.values()].flatMap((lane) => lane.waiting);
    return [...new Set([...keyed, ...this.delayed, ...this.ready.toArray()])];
  }

  /** The lane of a job's key, if that key is in use, even while the job itself is delayed. */
  laneOf({ position: ticket }: PoolJob): KeyQueue | undefined {
    return ticket?.key === undefined ? undefined : this.lanes.get(ticket.key);
  }

  /** How many of these new jobs no key would hold back. */
  countUnblocked(jobs: readonly PoolJob[]): number {
    const left = new Map<string, number>();
    return jobs.filter(({ position: ticket }) => {
      const key = ticket?.key;
      if (key === undefined) return true;
      const vacancies = left.get(key) ?? this.lanes.get(key)?.vacancies ?? this.keyConcurrency;
      left.set(key, vacancies - 1);
      return vacancies > 0;
    }).length;
  }

  add(job: PoolJob, due: number | undefined, expires: number | undefined): void {
    if (due === undefined && expires === undefined) return this.due(job);
    job.position ??= {};
    if (expires !== undefined) job.position.expiry = this.expiries.add(job, expires);
    if (due === undefined) this.due(job);
    else job.position.delayed = this.delays.add(job, due);
  }

  /** Puts a job back for another attempt. It keeps its key, or its place in line for it. */
  putBack(job: PoolJob, delay: number): void {
    if (job.position?.inLane) return;
    const wait = Math.max(delay, job.startsIn);
    this.leaveQueues(job);
    this.add(job, wait > 0 ? now() + wait : undefined, undefined);
  }

  /** Takes a job out to start it. If it is too late for that, fails it and returns false. */
  take(job: PoolJob): boolean {
    const { position: ticket } = job;
    if (ticket?.expiry && ticket.expiry.due < now()) {
      expire(job);
      return false;
    }
    this.withdraw(job, 1);
    return true;
  }

  /** Forgets a job that has ended. */
  remove(job: PoolJob): void {
    this.withdraw(job, 0);
  }

  /** A handler of this job has returned or been given up on. */
  released(job: PoolJob): void {
    const { position: ticket } = job;
    if (!ticket?.lane) return;
    ticket.stuckOn = undefined;
    ticket.lane.update(job, -1);
    if (job.state === "waiting" && !ticket.delayed) this.due(job);
    else this.advance(ticket.lane);
  }

  private due(job: PoolJob): void {
    const { position: ticket } = job;
    if (ticket?.key === undefined) return this.enqueue(job);
    if (ticket.lane?.holds(job)) {
      if (!ticket.lane.isRunning(job)) this.enqueue(job);
      return;
    }
    ticket.lane = this.lanes.get(ticket.key) ?? new KeyQueue(ticket.key, this.keyConcurrency);
    this.lanes.set(ticket.key, ticket.lane);
    ticket.inLane = ticket.lane.join(job);
    this.advance(ticket.lane);
    if (ticket.inLane) this.families.add(job);
  }

  private advance(lane: KeyQueue): void {
    const job = lane.admit();
    if (job?.position) {
      job.position.inFamily?.remove();
      job.position.inLane = job.position.inFamily = undefined;
      this.enqueue(job);
    } else if (lane.isEmpty) this.lanes.delete(lane.key);
  }

  private enqueue(job: PoolJob): void {
    this.ready.add(job);
    if (job.submission?.caller) this.families.add(job);
  }

  private withdraw(job: PoolJob, handlers: 1 | 0): void {
    this.leaveQueues(job);
    const { position: ticket } = job;
    if (!ticket) return;
    ticket.expiry?.remove();
    ticket.inLane?.remove();
    ticket.expiry = ticket.inLane = undefined;
    if (!ticket.lane) return;
    ticket.lane.update(job, handlers);
    this.advance(ticket.lane);
  }

  private leaveQueues(job: PoolJob): void {
    this.ready.remove(job);
    const { position: ticket } = job;
    if (!ticket) return;
    ticket.inFamily?.remove();
    ticket.delayed?.remove();
    ticket.inFamily = ticket.delayed = undefined;
  }
}

function expire(job: PoolJob): void {
  job.fail(new JobwardenError("EXPIRED", `${job.label} expired before it could start`));
}

import { JobwardenError, now } from "../../../base/index.js";
import type { ClaimedJob, NewJob } from "../../../store/index.js";
import type { MakerWait, WaitProgress } from "../../jobs/maker.js";
import type { Task } from "../../tasks/registry.js";

interface Entry {
  readonly pending: Set<number>;
  readonly wait: MakerWait;
}

/** The waits of one running job for other stored jobs. */
export class JobWaits {
  /** When a wait last began, or an awaited job last ended. */
  changedAt = now();
  /** Set if it cannot be seen what the handler awaits, as in an isolate or an Effect. All then count as awaited. */
  areOpaque = false;
  /** What `checkBlocked` last found. */
  isBlocked = false;
  readonly #entries = new Set<Entry>();
  readonly #job: ClaimedJob;
  readonly #task: Task;
  /** The jobs that it has enqueued and that cannot start while it runs, each with the reason. */
  readonly #blockedChildren = new Map<number, string>();

  constructor(job: ClaimedJob, task: Task) {
    this.#job = job;
    this.#task = task;
  }

  get isEmpty(): boolean {
    return this.#entries.size === 0;
  }

  recordChildren(jobs: NewJob[], ids: number[]): void {
    for (const [index, job] of jobs.entries()) {
      const reason = this.#whyBlocked(job);
      if (reason) this.#blockedChildren.set(ids[index] as number, reason);
    }
  }

  /**
   * Records a wait. Throws `DEADLOCK` if one of the jobs is already known to be unable to end
   * before this one.
   */
  add(ids: readonly number[], wait: MakerWait): WaitProgress {
    for (const id of ids) this.#refuseDeadlock(id);
    const entry = { pending: new Set(ids), wait };
    this.#entries.add(entry);
    this.changedAt = now();
    return {
      jobEnded: (id) => {
        entry.pending.delete(id);
        this.changedAt = now();
      },
      end: () => void this.#entries.delete(entry),
    };
  }

  /** Up to `count` of the awaited jobs, from the oldest wait on. */
  awaited(count: number): number[] {
    const ids = new Set<number>();
    for (const { pending } of this.#entries) {
      for (const id of pending) if (ids.add(id).size >= count) return [...ids];
    }
    return [...ids];
  }

  /** Finds out whether the handler is held up by one of the first `count` waits. It may have raced them with a timer. */
  async checkBlocked(count: number): Promise<void> {
    let [isBlocked, left] = [this.areOpaque, count];
    for (const { wait } of this.#entries) {
      if (isBlocked || left-- === 0) break;
      isBlocked = await wait.isAwaited();
    }
    this.isBlocked = isBlocked;
  }

  /**
   * Rejects the waits that the handler is awaiting. The others may have no error handler yet, so
   * they are left.
   */
  async rejectAwaited(error: unknown): Promise<void> {
    const waits = Array.from(this.#entries, ({ wait }) => wait);
    const areAwaited = await Promise.all(waits.map((wait) => this.areOpaque || wait.isAwaited()));
    for (const [index, wait] of waits.entries()) if (areAwaited[index]) wait.reject(error);
  }

  #refuseDeadlock(id: number): void {
    const own = this.#job.id;
    if (id === own) throw new JobwardenError("DEADLOCK", `Job ${id} cannot wait for itself`);
    const reason = this.#blockedChildren.get(id);
    if (reason)
      throw new JobwardenError("DEADLOCK", `Job ${own} cannot wait for job ${id}, which ${reason}`);
  }

  /** Why a new job cannot start before this one has ended, if it cannot. */
  #whyBlocked({ key, task, parents }: NewJob): string | undefined {
    const own = this.#job;
    if (parents.includes(own.id)) return `has job ${own.id} as a parent`;
    if (key?.name === own.key && key.concurrency === 1)
      return `needs the key that job ${own.id} holds`;
    const isSameLimitedTask = task === this.#task.name && this.#task.concurrency === 1;
    return isSameLimitedTask ? "is of the same task, whose concurrency is 1" : undefined;
  }
}

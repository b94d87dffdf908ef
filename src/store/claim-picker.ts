import type { ClaimableTask, ClaimRequest } from "./worker-data.js";
import { SUSPECT_LOSSES } from "./worker-data.js";

/** What the choice of a ready job depends on. */
export interface Candidate {
  id: number;
  queue: string;
  task: string;
  priority: number;
  losses: number;
}

/** The rules of a `ClaimRequest`, for the stores that choose in this process. */
export class ClaimPicker<Job extends Candidate> {
  /** Each job chosen, in order, with its lender. */
  readonly picked = new Map<number, { job: Job; lender: number | null }>();
  readonly #request: ClaimRequest;
  readonly #left = new Map<string, number>();
  readonly #allowance: (task: ClaimableTask) => number;
  readonly #tasks: Map<string, ClaimableTask>;
  #takesSuspect: boolean;

  /** `allowance` says how many jobs of a task its concurrency and rate allow now. */
  constructor(request: ClaimRequest, allowance: (task: ClaimableTask) => number) {
    this.#request = request;
    this.#allowance = allowance;
    this.#tasks = new Map(request.tasks.map((task) => [task.name, task]));
    this.#takesSuspect = request.suspect;
  }

  /** The task of a job that was picked. */
  taskOf(job: Candidate): ClaimableTask {
    return this.#tasks.get(job.task) as ClaimableTask;
  }

  /** How many more jobs of a task may be picked. */
  left(name: string): number {
    const known = this.#left.get(name);
    if (known !== undefined) return known;
    const task = this.#tasks.get(name);
    const left = task ? Math.max(0, Math.min(task.most, this.#allowance(task))) : 0;
    this.#left.set(name, left);
    return left;
  }

  /** The walk, over candidates that include the first jobs of every queue and task. */
  walk(candidates: Job[]): void {
    const { queues, strictOrder, count, spare, minPriority } = this.#request;
    const rank = (job: Job) => (strictOrder ? queues.indexOf(job.queue) : 0);
    candidates.sort((a, b) => rank(a) - rank(b) || b.priority - a.priority || a.id - b.id);
    for (const job of candidates) {
      if (this.picked.size >= count + spare) return;
      if (this.picked.size < count || job.priority >= minPriority) this.offer(job, null);
    }
  }

  /** Picks a job unless a limit rules it out. */
  offer(job: Job, lender: number | null): boolean {
    const isSuspect = job.losses >= SUSPECT_LOSSES;
    const left = this.left(job.task);
    if (left === 0 || (isSuspect && !this.#takesSuspect) || this.picked.has(job.id)) return false;
    if (isSuspect) this.#takesSuspect = false;
    this.#left.set(job.task, left - 1);
    this.picked.set(job.id, { job, lender });
    return true;
  }
}

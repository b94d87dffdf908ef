import type { ClaimableTask, ClaimRequest } from "../worker-data.js";
import { SUSPECT_LOSSES } from "../worker-data.js";

/** What the choice of a ready job depends on. */
export interface Candidate {
  id: number;
  queue: string;
  task: string;
  priority: number;
  runAt: number;
  requeues: number;
  losses: number;
}

/** The claim order within one queue: negative if `a` goes first. */
export function compareClaimOrder(a: Candidate, b: Candidate): number {
  return b.priority - a.priority || a.runAt - b.runAt || a.requeues - b.requeues || a.id - b.id;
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
    candidates.sort((a, b) => rank(a) - rank(b) || compareClaimOrder(a, b));
    for (const job of candidates) {
      if (this.picked.size >= count + spare) return;
      if (this.picked.size < count || job.priority >= minPriority) this.offer(job, null);
    }
  }

  /**
   * The picked jobs that are to be claimed. `describe` gives the size of a job's input, and its key if
   * that has a rate.
   */
  toClaim(
    describe: (job: Job) => { bytes: number; ratedKey: string | undefined },
  ): Array<{ job: Job; lender: number | null }> {
    const claimed = [];
    const ratedKeys = new Set<string>();
    let room = this.#request.maxBytes ?? Number.POSITIVE_INFINITY;
    for (const pick of this.picked.values()) {
      const { bytes, ratedKey } = describe(pick.job);
      if (ratedKey !== undefined && ratedKeys.has(ratedKey)) continue;
      room -= bytes;
      if (room < 0 && claimed.length > 0) break;
      if (ratedKey !== undefined) ratedKeys.add(ratedKey);
      claimed.push(pick);
    }
    return claimed;
  }

  /** Whether no limit rules a job out. */
  allows({ id, task, losses }: Candidate): boolean {
    const isBarred = losses >= SUSPECT_LOSSES && !this.#takesSuspect;
    return this.left(task) > 0 && !isBarred && !this.picked.has(id);
  }

  /** Picks a job unless a limit rules it out. */
  offer(job: Job, lender: number | null): boolean {
    if (!this.allows(job)) return false;
    if (job.losses >= SUSPECT_LOSSES) this.#takesSuspect = false;
    this.#left.set(job.task, this.left(job.task) - 1);
    this.picked.set(job.id, { job, lender });
    return true;
  }
}

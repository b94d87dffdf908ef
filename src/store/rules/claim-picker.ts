// Which ready jobs a claim takes, and in what order. `ClaimRequest` states these rules in full.
import { type ClaimableTask, type ClaimRequest, SUSPECT_LOSSES, toHoldName } from "../index.js";
import { type StartLimits, taskRateName } from "./rates.js";

/** The fields of a ready job that decide whether a claim takes it. */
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

/** What a store knows of how much of each task's limits is in use. */
export interface TaskUsage extends StartLimits {
  countLeases(task: string): number;
}

/**
 * Makes the function that says how many more jobs of a task its hold, concurrency and rate allow now.
 * For each hold or rate that the function reads, it adds to `dueTimes` the time at which that next gives room.
 */
export function createAllowance(
  usage: TaskUsage,
  now: number,
  dueTimes: number[],
): (task: ClaimableTask) => number {
  return ({ name, concurrency, rate }) => {
    const holdEnd = usage.readHoldEnd(toHoldName("task", name));
    if (holdEnd !== null) {
      dueTimes.push(holdEnd);
      return 0;
    }
    const slots =
      concurrency === null ? Number.POSITIVE_INFINITY : concurrency - usage.countLeases(name);
    if (!rate) return slots;
    const { used, lapses } = usage.readRateUsage(taskRateName(name), rate.per);
    dueTimes.push(lapses ?? now + rate.per);
    return Math.min(slots, rate.limit - used);
  };
}

/** Picks the jobs for one `ClaimRequest` from the candidates that a store offers. */
export class ClaimPicker<Job extends Candidate> {
  /** The jobs picked so far, by id and in order, each with the lender that it was picked for. */
  readonly picked = new Map<number, { job: Job; lender: number | null }>();
  readonly #request: ClaimRequest;
  readonly #remaining = new Map<string, number>();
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
  getTask(job: Candidate): ClaimableTask {
    return this.#tasks.get(job.task) as ClaimableTask;
  }

  /** How many more jobs of a task may be picked. */
  countRemaining(taskName: string): number {
    const known = this.#remaining.get(taskName);
    if (known !== undefined) return known;
    const task = this.#tasks.get(taskName);
    const remaining = task ? Math.max(0, Math.min(task.most, this.#allowance(task))) : 0;
    this.#remaining.set(taskName, remaining);
    return remaining;
  }

  /** Sorts the candidates and picks from the front. They must include the first jobs of every queue and task. */
  pickInOrder(candidates: Job[]): void {
    const { queues, strictOrder, count, spare, minPriority } = this.#request;
    const rank = (job: Job) => (strictOrder ? queues.indexOf(job.queue) : 0);
    candidates.sort((a, b) => rank(a) - rank(b) || compareClaimOrder(a, b));
    for (const job of candidates) {
      if (this.picked.size >= count + spare) return;
      if (this.picked.size < count || job.priority >= minPriority) this.offer(job, null);
    }
  }

  /**
   * The picked jobs that are to be claimed: at most one for each key that has a rate, and no more than
   * fit in `maxBytes`. `describe` gives the size of a job's input, and its key if that has a rate.
   */
  listJobsToClaim(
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

  /** Whether a job is within every limit, and has not been picked already. */
  allows({ id, task, losses }: Pick<Candidate, "id" | "task" | "losses">): boolean {
    const isUnwantedSuspect = losses >= SUSPECT_LOSSES && !this.#takesSuspect;
    return this.countRemaining(task) > 0 && !isUnwantedSuspect && !this.picked.has(id);
  }

  /** Picks a job unless a limit rules it out. Returns whether it was picked. */
  offer(job: Job, lender: number | null): boolean {
    if (!this.allows(job)) return false;
    if (job.losses >= SUSPECT_LOSSES) this.#takesSuspect = false;
    this.#remaining.set(job.task, this.countRemaining(job.task) - 1);
    this.picked.set(job.id, { job, lender });
    return true;
  }
}

// The option `unique` of a pool. The pool runs one job, and each caller gets a share of it: a handle that
// follows the job, and that the caller can cancel without affecting the others.
import type { Blocker, Caller, CleanupTracker, Failure } from "../actor/index.js";
import { exited, nextMicrotask } from "../base/index.js";
import {
  type Attempt,
  JobActor,
  type JobEvent,
  JobProxy,
  type Notes,
  type ProxiedJob,
  type Remote,
} from "../job/index.js";
import { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import { findMaker, type Submission, type SubmissionObserver } from "./submission.js";

/** A job that runs for as long as anyone has a share of it. */
class SharedJob extends PoolJob {
  declare readonly owner: Scheduler;
  /** Undefined for an item to which a `unique` function gave no name. */
  readonly uniqueName: string | undefined;
  /** Set by `perform` without a signal, whose share could never be given up. */
  isKept = false;
  readonly shares = new Set<JobShare>();

  constructor(
    owner: Scheduler,
    submission: Submission,
    payload: unknown,
    name: string | undefined,
  ) {
    super(owner, submission, payload);
    this.uniqueName = name;
  }

  /** Any job that awaits a share may have to lend its slot, whoever submitted first. */
  override get maker(): Attempt | undefined {
    for (const { awaiter } of this.shares) {
      const maker = findMaker(awaiter?.caller);
      if (maker) return maker;
    }
    return super.maker;
  }

  /** Its oldest remaining caller counts as its owner. */
  override get cleanup(): CleanupTracker | undefined {
    const [oldest] = this.shares;
    return oldest?.cleanup;
  }

  override get isWaitedFor(): boolean {
    return [...this.shares].some(({ awaiter }) => awaiter);
  }

  override get wasSeen(): boolean {
    return super.wasSeen || [...this.shares].some(({ wasSeen }) => wasSeen);
  }

  override get hasListeners(): boolean {
    return this.shares.size > 0 || super.hasListeners;
  }

  override emit(event: JobEvent): void {
    if (!this.isDown) for (const share of this.shares) share.state = this.state;
    super.emit(event);
    if (!this.isDown) for (const share of [...this.shares]) share.emit(event);
  }

  /** Cancels the job if that was the last share of it. */
  giveUp(share: JobShare): void {
    if (this.isDown) return;
    this.shares.delete(share);
    const isNeeded = this.shares.size > 0 || this.isKept;
    const { attempt } = this.proxy;
    if (attempt) attempt.cleanup = isNeeded ? this.cleanup : share.cleanup;
    if (isNeeded) this.owner.backlog.makerChanged(this);
    else this.cancel(share.isFinished ? undefined : share.result);
  }

  protected override ended(wasRunning: boolean): void {
    if (this.uniqueName !== undefined) this.owner.uniqueJobs.delete(this.uniqueName);
    super.ended(wasRunning);
    const end = this.isFinished ? "finish" : this.state === "failed" ? "fail" : "cancel";
    for (const share of this.shares) share[end](this.result);
  }
}

/** One caller's handle on a shared job. Ending it ends only this share. */
class JobShare extends JobActor implements ProxiedJob {
  readonly proxy: JobProxy = new JobProxy(this);
  readonly cleanup: CleanupTracker | undefined;
  readonly #job: SharedJob;
  readonly #observer: SubmissionObserver | undefined;

  constructor(
    job: SharedJob,
    payload: unknown,
    observer: SubmissionObserver | undefined,
    cleanup: CleanupTracker | undefined,
  ) {
    super(payload);
    this.cleanup = cleanup;
    this.#job = job;
    this.#observer = observer;
    job.shares.add(this);
    this.state = job.state;
  }

  override get id(): string {
    return this.#job.id;
  }

  /** The failure of the job is one failure, however many shares it has. It is reported once at most. */
  override get failure(): Failure {
    const job = this.#job;
    return job.state === "failed" && job.shares.has(this) ? job.failure : super.failure;
  }

  override get progress(): number {
    return this.#job.progress;
  }

  override get notes(): Readonly<Notes> {
    return this.#job.notes;
  }

  override get startsIn(): number {
    return this.#job.startsIn;
  }

  override get remote(): Remote | undefined {
    return this.#job.remote;
  }

  override blockers(): Blocker[] {
    return this.#job.blockers();
  }

  override refuseDeadlock(waiter: Caller): void {
    this.#job.refuseDeadlock(waiter);
    // The wait is recorded only after this check, and the job's maker depends on it.
    nextMicrotask(() => this.#offerLoan());
  }

  attemptFailed(error: unknown): void {
    this.fail(error);
  }

  report(what: string, error: unknown): void {
    this.#job.report(what, error);
  }

  /** The crash of one caller's linked process must not abort the job for the others. */
  protected crashed(reason: unknown): void {
    this.fail(exited(this.label, reason));
  }

  protected ended(): void {
    this.#job.giveUp(this);
    this.proxy.jobEnded();
    this.#observer?.jobEnded(this);
  }

  /** Lets the pool run the job in the slot of a job that has begun to await this share. */
  #offerLoan(): void {
    const job = this.#job;
    job.owner.backlog.makerChanged(job);
    job.owner.dispatch();
  }
}

/**
 * Finds the job that each item will share, and creates those that do not exist. Nothing changes until
 * `share` is called, which returns a handle for each item that needs one.
 */
export function findSharedJobs(
  scheduler: Scheduler,
  submission: Submission,
  items: readonly unknown[],
): { newJobs: PoolJob[]; share(observer: SubmissionObserver | undefined): JobShare[] } {
  const { uniqueJobs } = scheduler;
  const { unique, signal } = submission.options;
  const newJobs: SharedJob[] = [];
  const newByName = new Map<string, SharedJob>();
  const names = items.map((item) => unique?.(item));
  const jobs = names.map((name, index) => {
    const known = name === undefined ? undefined : (uniqueJobs.get(name) ?? newByName.get(name));
    if (known) return known as SharedJob;
    const job = new SharedJob(scheduler, submission, items[index], name);
    if (submission.hasInput) job.index = index;
    if (name !== undefined) newByName.set(name, job);
    newJobs.push(job);
    return job;
  });
  return {
    newJobs,
    share(observer) {
      for (const [name, job] of newByName) uniqueJobs.set(name, job);
      if (!submission.isFireAndForget || signal || observer) {
        return jobs.map(
          (job, index) => new JobShare(job, items[index], observer, submission.cleanup),
        );
      }
      for (const job of jobs) job.isKept = true;
      return [];
    },
  };
}

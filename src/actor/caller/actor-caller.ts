import type { CleanupTracker } from "../cleanup-tracker.js";
import type { Failure } from "../failure.js";
import type { Process } from "../process.js";
import { WAIT_FOR, Wait } from "../wait/wait.js";
import { Caller, type FailedJob } from "./caller.js";
import { CallerLink } from "./caller-link.js";

interface CallingActor extends Process {
  readonly trapsExits: boolean;
  readonly isReceiving: boolean;
  readonly cleanup: CleanupTracker;
  /** Exits with an error. Without a `failure` that has been reported already, it is a new crash. */
  crash(error: unknown, failure?: Failure): void;
}

/**
 * An actor that never calls `receive` again would collect failed jobs without end. Those past this
 * limit are only reported.
 */
const MAX_FAILED_JOBS = 256;

/**
 * An actor in its role as a caller. After a normal exit it stays a caller until its body returns,
 * so that the jobs which it has submitted go on, and a `finally` block can submit more.
 */
export class ActorCaller extends Caller {
  readonly actor: CallingActor;
  receivesWhileWaiting = false;
  #failed: Array<{ job: FailedJob; error: unknown }> = [];
  #hasExited = false;
  #waits = 0;

  constructor(actor: CallingActor) {
    super();
    this.actor = actor;
  }

  get cleanup(): CleanupTracker {
    return this.actor.cleanup;
  }

  override get isAlive(): boolean {
    return !this.#hasExited;
  }

  override get interruptsWaits(): boolean {
    return true;
  }

  /** Whether a kill would cancel any job or fan-out of this actor, or reject any of its waits. */
  get hasWork(): boolean {
    return this.listDependents().some(
      (dependent) =>
        dependent instanceof CallerLink ||
        (dependent instanceof Wait && dependent.kind === WAIT_FOR.answer),
    );
  }

  override beginWait(): void {
    if (++this.#waits > 1 && this.actor.isReceiving) this.receivesWhileWaiting = true;
  }

  override endWait(resume: () => void): void {
    this.#waits--;
    resume();
  }

  jobFailed(job: FailedJob, error: unknown, linked: boolean): void {
    if (this.#hasExited) return;
    if (this.actor.trapsExits) this.actor.linkedExit(job, error, job.failure);
    else if (linked) this.#exit(job, error);
    else if (!job.wasAwaited) {
      // The actor may yet await the job and catch the error, so its exit waits for the mailbox.
      if (this.#failed.length === MAX_FAILED_JOBS) {
        this.#failed = this.#failed.filter((failed) => !failed.job.wasAwaited);
      }
      if (this.#failed.length < MAX_FAILED_JOBS) this.#failed.push({ job, error });
      if (this.actor.isReceiving) this.exitForUnseenFailure();
    }
  }

  /** Exits the actor if one of its jobs has failed and was never awaited. */
  exitForUnseenFailure(): void {
    if (this.#failed.length === 0) return;
    const unseen = this.#failed.splice(0).find(({ job }) => !job.wasAwaited);
    if (unseen) this.#exit(unseen.job, unseen.error);
  }

  /** The actor has exited before its body returned, so nothing that it waits for keeps the process open. */
  markExited(): void {
    this.#hasExited = true;
    this.#failed = [];
    for (const dependent of this.listDependents()) {
      if (dependent instanceof Wait && dependent.kind !== WAIT_FOR.service) {
        dependent.stopHoldingProcess();
      }
    }
  }

  /** The actor has crashed or been killed: its jobs are cancelled, unless its body has already returned. */
  fail(reason: Error): void {
    if (!this.hasEnded) this.end({ reason });
  }

  bodyReturned(): void {
    this.#failed = [];
    if (!this.hasEnded) this.end(undefined);
    this.markReturned();
  }

  #exit({ failure }: FailedJob, error: unknown): void {
    failure.markSeen();
    this.actor.crash(error, failure.isReported ? failure : undefined);
  }
}

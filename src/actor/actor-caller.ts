import { Caller, type FailedJob } from "./caller.js";
import type { Process } from "./process.js";

interface CallingActor extends Process {
  readonly trapsExits: boolean;
  readonly isReceiving: boolean;
  die(reason: unknown, isCrash: boolean): void;
}

/** An actor in its role as a caller: what the failure of one of its jobs does to it. */
export class ActorCaller extends Caller {
  readonly actor: CallingActor;
  readonly #failed: Array<{ job: FailedJob; error: unknown }> = [];

  constructor(actor: CallingActor) {
    super();
    this.actor = actor;
  }

  jobFailed(job: FailedJob, error: unknown, linked: boolean): void {
    if (this.actor.trapsExits) {
      job.markSeen();
      this.actor.linkedExit(job, error);
    } else if (linked) this.#exit(job, error);
    else if (!job.wasAwaited) {
      // The actor may yet await the job and catch the error, so its exit waits for the mailbox.
      this.#failed.push({ job, error });
      if (this.actor.isReceiving) this.exitForUnseenFailure();
    }
  }

  /** Exits the actor if one of its jobs has failed and was never awaited. */
  exitForUnseenFailure(): void {
    if (this.#failed.length === 0) return;
    const unseen = this.#failed.splice(0).find(({ job }) => !job.wasAwaited);
    if (unseen) this.#exit(unseen.job, unseen.error);
  }

  actorExited(reason: unknown, error: Error): void {
    this.#failed.length = 0;
    this.end(reason === "normal" ? undefined : { reason: error });
  }

  #exit(job: FailedJob, error: unknown): void {
    job.markSeen();
    this.actor.die(error, true);
  }
}

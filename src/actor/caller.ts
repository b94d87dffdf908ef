import { AsyncLocalStorage } from "node:async_hooks";
import { cascade, List, type Place } from "../base/index.js";
import type { Process } from "./process.js";

/** Work that needs to know when its caller ends. */
export interface Dependent {
  /** `failure` says why it ended abnormally, and is absent when it ended well. */
  callerEnded(failure: CallerFailure | undefined): void;
}

/** The abnormal end of a caller. */
export interface CallerFailure {
  readonly reason: unknown;
}

/** A job that failed, as its caller sees it. */
export interface FailedJob extends Process {
  /** Whether anyone has ever waited for it. */
  readonly wasAwaited: boolean;
  /** Records that the failure has reached someone, so that it need not be reported. */
  markSeen(): void;
}

/** Whoever submits a job: an actor, or one attempt of a job. */
export abstract class Caller {
  private dependents: List<Dependent> | undefined = undefined;
  private isOver = false;
  private endedWith: CallerFailure | undefined = undefined;

  get hasEnded(): boolean {
    return this.isOver;
  }

  /** Set once it has ended abnormally. */
  get failure(): CallerFailure | undefined {
    return this.endedWith;
  }

  /** Tells `dependent` when this caller ends, unless it has left its place by then. */
  adopt(dependent: Dependent): Place {
    this.dependents ??= new List();
    return this.dependents.push(dependent);
  }

  /** One of its jobs has failed. `linked` is the job's `link: true`. */
  abstract jobFailed(job: FailedJob, error: unknown, linked: boolean): void;

  /** It has begun to wait for a job. */
  beginWait(): void {}

  /** That wait is over. `resume` continues it, which an `urgent` end must not put off. */
  endWait(resume: () => void, _urgent: boolean): void {
    resume();
  }

  protected end(failure: CallerFailure | undefined): void {
    this.isOver = true;
    this.endedWith = failure;
    const dependents = this.dependents;
    if (!dependents?.size) return;
    cascade(() => {
      while (dependents.size > 0) dependents.shift()?.callerEnded(failure);
    });
  }
}

const ambient = new AsyncLocalStorage<Caller | undefined>();

/** The caller of the running code. One that ended well is no longer anybody's caller. */
export function currentCaller(): Caller | undefined {
  const caller = ambient.getStore();
  return caller?.hasEnded && !caller.failure ? undefined : caller;
}

/** Runs `work`, and whatever it goes on to do asynchronously, with this caller. */
export function runAs<T, Args extends unknown[]>(
  caller: Caller,
  work: (...args: Args) => T,
  ...args: Args
): T {
  return ambient.run(caller, work, ...args);
}

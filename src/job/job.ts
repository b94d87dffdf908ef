import type { Ref, WaitOptions } from "../actor/index.js";
import { cancelled, type Undo } from "../base/index.js";

/** Every state of a job. The last three are ends. */
export const JOB_STATES = ["waiting", "running", "finished", "failed", "cancelled"] as const;

/** Where a job is in its life. */
export type JobState = (typeof JOB_STATES)[number];

/** Whether a job in this state has ended. */
export function hasEnded(state: JobState): state is Outcome<unknown>["status"] {
  return state !== "waiting" && state !== "running";
}

/** How a job ended. */
export type Outcome<T> =
  | { status: "finished"; value: T }
  | { status: "failed"; error: unknown }
  | { status: "cancelled"; reason: unknown };

/** The value of an outcome. Throws its error, or `CANCELLED`. */
export function unwrap<T>(outcome: Outcome<T>): T {
  if (outcome.status === "finished") return outcome.value;
  throw outcome.status === "failed" ? outcome.error : cancelled(outcome.reason);
}

/** Free-form fields that describe a job. */
export type Notes = Record<string, unknown>;

/** What a job's subscribers are told. The last event is always one of the three ends. */
export type JobEvent<T = unknown> =
  | { type: "started"; attempt: number }
  | { type: "progress"; percent: number }
  | { type: "note"; notes: Readonly<Notes> }
  | {
      type: "retrying";
      attempt: number;
      error: unknown;
      delay: number;
      /** Set if a `RetryAfterError` has spent no attempt. */
      isPostponed?: true;
    }
  | { type: "finished"; value: T }
  | { type: "failed"; error: unknown }
  | { type: "cancelled"; reason: unknown };

/** The last event of a job that has this outcome. */
export function toEndEvent<T>({ status, ...detail }: Outcome<T>): JobEvent<T> {
  return { type: status, ...detail } as JobEvent<T>;
}

/** A handle on one job. Awaiting it gives its value or throws its error, any number of times. */
export interface Job<T = unknown, Payload = unknown> extends Ref, PromiseLike<T>, AsyncDisposable {
  readonly state: JobState;
  /** What `createJob` was given, or the job's item in a batch. */
  readonly payload: Payload;
  /** Whether its state is `"finished"`. */
  readonly isFinished: boolean;
  /** The last percentage that it reported, from 0 to 100. */
  readonly progress: number;
  /** Its notes so far. */
  readonly notes: Readonly<Notes>;
  /** The milliseconds left of its delay or backoff; 0 if it is in neither. */
  readonly startsIn: number;
  /** The child process that it is running in, if its handler comes from `isolate`. */
  readonly pid: number | undefined;

  then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B>;
  catch<B = never>(onError?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<T | B>;
  finally(onEnd?: (() => void) | null): Promise<T>;

  /** Its value, with a limit on the wait. Giving up leaves the job running. */
  await(options?: WaitOptions): Promise<T>;
  /** How it ended. Rejects only if the wait is given up or can never end. */
  outcome(options?: WaitOptions): Promise<Outcome<T>>;
  /** Awaits it and then shuts it down, also when the wait times out. */
  awaitAndShutdown(options?: WaitOptions): Promise<T>;
  /** Tells `listener` each event from now on; just the end, if it has ended. Returns its undo. */
  subscribe(listener: (event: JobEvent<T>) => unknown): Undo;

  /** Ends it with a value. Returns false if it had already ended: the first end stands. */
  finish(reply: T): boolean;
  /** Ends it with an error, without another attempt. Returns false if it had already ended. */
  fail(error?: unknown): boolean;
  /** Ends it as cancelled and aborts its work. Returns false if it had already ended. */
  cancel(reason?: unknown): boolean;
  /** Sends a signal to its child process. Returns false if it is not running in one. */
  sendSignal(signal: NodeJS.Signals): boolean;
  /** When the job ends, the actor is sent the exit `"shutdown"`, or the controller is aborted. */
  registerWorker(worker: Ref | AbortController): void;
  /** Ends it for good and frees its name. If it had not ended, it is cancelled. */
  shutdown(): void;
  /** `"normal"` and `"shutdown"` shut it down. Any other reason is a crash, after which it restarts if it may. */
  exit(reason?: unknown): void;
}

/** The argument of a job's `fail`, or an error that says that it had none. A handler may throw `undefined`, which stays. */
export function toGivenError(job: { id: string }, given: [error?: unknown]): unknown {
  return given.length > 0 ? given[0] : new Error(`Job ${job.id} failed, and no error was given`);
}

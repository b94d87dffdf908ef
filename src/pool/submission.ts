import { type Caller, type CleanupTracker, captureScope, currentCaller } from "../actor/index.js";
import {
  type Backoff,
  type Checked,
  callback,
  exponential,
  isDate,
  now,
  readOptions,
} from "../base/index.js";
import { Attempt, type Handler, type JobActor, refuseDelayWithAt } from "../job/index.js";
import { type SubmitMethod, submitChecks } from "./options.js";

type AllChecks = typeof submitChecks.stream & typeof submitChecks.asyncPerformMany;

/** A call's options, checked and with their defaults. Times are on the clock of `now()`. */
export interface ResolvedOptions extends Checked<AllChecks> {
  readonly attempts: number;
  readonly backoff: Backoff;
  readonly priority: number;
  readonly timeout: number;
  readonly due?: number;
  readonly expires?: number;
}

const DEFAULT_OPTIONS: ResolvedOptions = {
  priority: 0,
  timeout: Number.POSITIVE_INFINITY,
  attempts: 1,
  backoff: exponential(100, 30_000),
};

function resolveOptions(method: SubmitMethod, options: unknown): ResolvedOptions {
  const read = readOptions(method, options, submitChecks[method] as AllChecks);
  refuseDelayWithAt(method, read);
  const resolved = Object.assign({ ...DEFAULT_OPTIONS }, read);
  const delay = read.at === undefined ? read.delay : read.at - Date.now();
  const expire = isDate(read.expire) ? read.expire.getTime() - Date.now() : read.expire;
  if (delay !== undefined && delay > 0) resolved.due = now() + delay;
  if (expire !== undefined) resolved.expires = now() + expire;
  return resolved;
}

/** Is told about every job of one call. */
export interface SubmissionObserver {
  attemptStarted?(job: JobActor): void;
  attemptReleased?(): void;
  jobEnded(job: JobActor): void;
}

/** What the jobs of one call share. */
export class Submission {
  /** The async context that they run in. */
  readonly scope = captureScope();
  readonly method: SubmitMethod;
  readonly handler: Handler<unknown>;
  readonly options: ResolvedOptions;
  readonly caller: Caller | undefined = currentCaller();
  observer: SubmissionObserver | undefined = undefined;

  constructor(method: SubmitMethod, handler: unknown, options: unknown) {
    this.method = method;
    this.handler = callback(handler, "The handler");
    this.options = options === undefined ? DEFAULT_OPTIONS : resolveOptions(method, options);
  }

  /** Whether the handler takes an item before its context. */
  get hasInput(): boolean {
    return this.method !== "perform" && this.method !== "asyncPerform";
  }

  /** Whether the submitter has no way to wait for these jobs. */
  get isFireAndForget(): boolean {
    return this.method === "perform" || this.method === "performMany";
  }

  /** Whether the call itself waits for these jobs. */
  get isFanOut(): boolean {
    return this.method === "map" || this.method === "stream";
  }

  /** The cleanup tracker of the actor that owns these jobs, which counts their aborted handlers. */
  get cleanup(): CleanupTracker | undefined {
    const { caller } = this;
    return !caller || this.isFireAndForget || this.options.link === false
      ? undefined
      : caller.cleanup;
  }

  /** The nearest running attempt that these jobs descend from. */
  get maker(): Attempt | undefined {
    const { caller } = this;
    if (!(caller instanceof Attempt)) return undefined;
    return caller.hasEnded ? caller.maker : caller;
  }
}

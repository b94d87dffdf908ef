import { AsyncResource } from "node:async_hooks";
import { type Caller, type CleanupTracker, currentCaller } from "../actor/index.js";
import { type Checked, callback, exponential, isDate, now, readOptions } from "../base/index.js";
import { Attempt, type Handler, type RetryPolicy, refuseDelayWithAt } from "../job/index.js";
import { type SubmitMethod, submitChecks } from "./options.js";
import type { PoolJob } from "./pool-job.js";

type AllChecks = typeof submitChecks.stream & typeof submitChecks.asyncPerformMany;

/** A call's options, checked and with their defaults. Times are on the clock of `now()`. */
export interface ResolvedOptions extends RetryPolicy, Omit<Checked<AllChecks>, keyof RetryPolicy> {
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

function resolveOptions(verb: SubmitMethod, options: unknown): ResolvedOptions {
  const read = readOptions(verb, options, submitChecks[verb] as AllChecks);
  refuseDelayWithAt(verb, read);
  const terms = Object.assign({ ...DEFAULT_OPTIONS }, read);
  const delay = read.at === undefined ? read.delay : read.at - Date.now();
  const expire = isDate(read.expire) ? read.expire.getTime() - Date.now() : read.expire;
  if (delay !== undefined && delay > 0) terms.due = now() + delay;
  if (expire !== undefined) terms.expires = now() + expire;
  return terms;
}

/** Follows all the jobs of one call. */
export interface BatchObserver {
  attemptStarted?(job: PoolJob): void;
  attemptReleased?(): void;
  jobEnded(job: PoolJob): void;
}

/** What the jobs of one call share, including the async context that they run in. */
export class Submission extends AsyncResource {
  readonly method: SubmitMethod;
  readonly handler: Handler<unknown>;
  readonly options: ResolvedOptions;
  readonly caller: Caller | undefined = currentCaller();
  observer: BatchObserver | undefined = undefined;

  constructor(verb: SubmitMethod, handler: unknown, options: unknown) {
    super("jobwarden.job");
    this.method = verb;
    this.handler = callback(handler, "The handler");
    this.options = options === undefined ? DEFAULT_OPTIONS : resolveOptions(verb, options);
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

  /** Where the actor that owns these jobs counts their aborted handlers. */
  get cleanup(): CleanupTracker | undefined {
    const { caller } = this;
    return !caller || this.isFireAndForget || this.options.link === false
      ? undefined
      : caller.cleanup;
  }

  /** The nearest attempt, still going, that these jobs descend from. */
  get maker(): Attempt | undefined {
    const { caller } = this;
    if (!(caller instanceof Attempt)) return undefined;
    return caller.hasEnded ? caller.parent : caller;
  }
}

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
import {
  Attempt,
  applyMiddleware,
  type Context,
  type Handler,
  type JobActor,
  type Middleware,
  refuseDelayWithAt,
} from "../job/index.js";
import { type poolChecks, type SubmitMethod, submitChecks } from "./options.js";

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

/** What a pool adds to every call. */
export interface SubmissionSettings {
  readonly defaults: ResolvedOptions;
  readonly middleware: readonly Middleware[] | undefined;
}

/** The settings that follow from a pool's options. */
export function toSubmissionSettings({
  defaults,
  middleware,
}: Checked<typeof poolChecks>): SubmissionSettings {
  return {
    defaults: defaults ? { ...DEFAULT_OPTIONS, ...defaults } : DEFAULT_OPTIONS,
    middleware: middleware?.length ? middleware : undefined,
  };
}

function resolveOptions(
  method: SubmitMethod,
  options: unknown,
  defaults: ResolvedOptions,
): ResolvedOptions {
  const read = readOptions(method, options, submitChecks[method] as AllChecks);
  refuseDelayWithAt(method, read);
  const resolved = Object.assign({ ...defaults }, read);
  const delay = read.at === undefined ? read.delay : read.at - Date.now();
  const given = resolved.expire;
  const expire = isDate(given) ? given.getTime() - Date.now() : given;
  if (delay !== undefined && delay > 0) resolved.due = now() + delay;
  if (expire !== undefined) resolved.expires = now() + expire;
  return resolved;
}

/** Wraps a handler that takes only a context. Its middleware gets `undefined` as the input. */
function applyMiddlewareWithoutInput(
  middleware: readonly Middleware[],
  handler: Handler<unknown>,
): Handler<unknown> {
  const wrapped = applyMiddleware(middleware, (_, ctx) =>
    (handler as (ctx: Context) => unknown)(ctx),
  );
  return (ctx) => wrapped(undefined, ctx as Context);
}

/** Is told about every job of one call. */
export interface SubmissionObserver {
  attemptStarted?(job: JobActor): void;
  attemptReleased?(): void;
  /** The job was ready, and has been delayed by its key's rate or hold. Called during a dispatch. */
  jobThrottled?(job: JobActor): void;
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

  constructor(
    method: SubmitMethod,
    handler: unknown,
    options: unknown,
    { defaults, middleware }: SubmissionSettings,
  ) {
    this.method = method;
    this.handler = callback(handler, "The handler");
    const needsResolving = options !== undefined || defaults.expire !== undefined;
    this.options = needsResolving ? resolveOptions(method, options, defaults) : defaults;
    if (!middleware) return;
    const apply = this.hasInput ? applyMiddleware : applyMiddlewareWithoutInput;
    this.handler = apply(middleware, this.handler);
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
    return this.method === "map" || this.method === "mapSettled" || this.method === "stream";
  }

  /** The cleanup tracker of the actor that owns these jobs, which counts their aborted handlers. */
  get cleanup(): CleanupTracker | undefined {
    const { caller } = this;
    const isOwned = caller && !this.isFireAndForget && this.options.link !== false;
    return isOwned ? caller.cleanup : undefined;
  }

  /** The nearest running attempt that these jobs descend from. */
  get maker(): Attempt | undefined {
    return findMaker(this.caller);
  }
}

/** The nearest running attempt that a caller is, or descends from. */
export function findMaker(caller: Caller | undefined): Attempt | undefined {
  if (!(caller instanceof Attempt)) return undefined;
  return caller.hasEnded ? caller.maker : caller;
}

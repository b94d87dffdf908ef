import {
  type Check,
  callback,
  ignore,
  invalid,
  isEffect,
  listOf,
  refuseEffect3,
} from "../base/index.js";
import type { Attempt } from "./attempt.js";
import { AttemptContext, type Context } from "./context/context.js";

/**
 * Wraps each attempt. `next` calls the rest of the middleware and then the handler, and settles as they do.
 * Give it `{ ...ctx, more }` to replace their context. What the middleware returns or throws is the outcome
 * of the attempt.
 */
export type Middleware<Ctx = Context> = (
  input: unknown,
  ctx: Ctx,
  next: <Replacement extends Context>(ctx?: Replacement) => Promise<unknown>,
) => unknown;

/** A handler or a `Middleware` with the rest of its chain. */
type Layer = (input: unknown, ctx: Context) => unknown;

/** Checks a `middleware` option. */
export const middlewareList: Check<Middleware[]> = listOf(callback<Middleware>);

/** Makes a handler that calls `handler` through the middleware. The first is outermost. */
export function applyMiddleware(middleware: readonly Middleware[], handler: Layer): Layer {
  return middleware.reduceRight<Layer>(
    (inner, outer) => (input, ctx) => callMiddleware(outer, inner, input, ctx),
    handler,
  );
}

async function resolveInAttempt(attempt: Attempt, returned: unknown): Promise<unknown> {
  if (isEffect(returned)) return await attempt.runInnerEffect(returned);
  const value = await returned;
  refuseEffect3(value);
  return value;
}

/** A spread copies `notes` once. This makes the copy follow later notes, unless it has a `notes` of its own. */
function keepNotesCurrent(copy: Context): void {
  const original = AttemptContext.findOriginal(copy) as AttemptContext;
  if (copy.notes === original.notes)
    Reflect.defineProperty(copy, "notes", { get: () => original.notes });
}

/** The attempt lasts as long as the handler runs, even if the middleware does not wait for `next`. */
async function callMiddleware(
  middleware: Middleware,
  inner: Layer,
  input: unknown,
  ctx: Context,
): Promise<unknown> {
  const attempt = AttemptContext.findAttempt(ctx) as Attempt;
  let lastCall: Promise<unknown> | undefined;
  let runningCalls = 0;

  async function callInner(given: unknown): Promise<unknown> {
    if (AttemptContext.findAttempt(given) !== attempt) {
      throw invalid("next: ctx", "left out, or a copy such as { ...ctx, db }", given);
    }
    if (attempt.failure) throw attempt.failure.reason;
    if (!AttemptContext.isOriginal(given)) keepNotesCurrent(given as Context);
    runningCalls++;
    try {
      const value = await resolveInAttempt(attempt, inner(input, given as Context));
      // The result of an aborted attempt is dropped, so a transaction around it must not commit.
      if (attempt.hasEnded) attempt.signal.throwIfAborted();
      return value;
    } finally {
      runningCalls--;
    }
  }

  const next = (given: unknown = ctx) => {
    lastCall = callInner(given);
    return lastCall;
  };

  try {
    const value = await resolveInAttempt(attempt, middleware(input, ctx, next));
    if (runningCalls === 0) return value;
    const handlerValue = await lastCall;
    return value === undefined ? handlerValue : value;
  } catch (error) {
    if (runningCalls > 0) {
      attempt.abort(error);
      await lastCall?.catch(ignore);
    }
    throw error;
  }
}

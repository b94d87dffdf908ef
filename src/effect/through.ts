import type { Cause } from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Stream from "effect/Stream";
import type { JobwardenError } from "../base/index.js";
import type { Pipeline, RunOptions, Shape } from "../pipeline/index.js";
import { failOrDie } from "./caller.js";

/** Carries the whole cause of a source's failure through a run, which knows only thrown values. */
class SourceFailure<E> {
  readonly cause: Cause<E>;

  constructor(cause: Cause<E>) {
    this.cause = cause;
  }
}

/** Unlike a Stream's own finalizer, this waits for `return` also while a read is pending. */
function scopedIterator<A>(open: () => AsyncIterable<A>) {
  const opened = Effect.try({ try: () => open()[Symbol.asyncIterator](), catch: (error) => error });
  return Effect.map(
    Effect.acquireRelease(opened, (iterator) => Effect.promise(async () => iterator.return?.())),
    (iterator): AsyncIterable<A> => ({ [Symbol.asyncIterator]: () => iterator }),
  );
}

/**
 * A pipeline as a step of a Stream, with the options of `run`. A failed item is a `StageError`, and
 * the source keeps its own errors. When the Stream ends, the handlers have returned.
 */
export function through<In, Out, Of extends Shape>(
  line: Pipeline<In, Out, Of>,
  options?: RunOptions,
): <E, R>(source: Stream.Stream<In, E, R>) => Stream.Stream<Out, E | JobwardenError, R> {
  return <E, R>(source: Stream.Stream<In, E, R>) => {
    const outputs = Effect.gen(function* () {
      const carried = Stream.catchCause(source, (cause) => Stream.fail(new SourceFailure(cause)));
      const iterable = yield* Stream.toAsyncIterableEffect(carried);
      const items = yield* scopedIterator(() => iterable);
      const run = yield* scopedIterator(() => line.run(items, options));
      return Stream.fromAsyncIterable(run, (error) => error);
    });
    const restore = (error: unknown): Effect.Effect<never, E | JobwardenError> =>
      error instanceof SourceFailure ? Effect.failCause<E>(error.cause) : failOrDie(error);
    return Stream.catch(Stream.unwrap(outputs), (error) => Stream.fromEffect(restore(error)));
  };
}

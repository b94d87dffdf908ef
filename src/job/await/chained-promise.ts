import { NativePromise } from "../../base/index.js";

type OnValue<T, A> = ((value: T) => A | PromiseLike<A>) | null | undefined;
type OnError<B> = ((error: unknown) => B | PromiseLike<B>) | null | undefined;

/** Whether a call of `then` may come from `await` or `Promise.all`, which always pass both callbacks. */
export function mayBeAwait(onValue: unknown, onError: unknown): boolean {
  return typeof onValue === "function" && typeof onError === "function";
}

/**
 * What `job.catch(log)` returns inside a handler: a real promise that calls `onAwait` when it, or a
 * promise chained to it, is awaited. Until then the handler is not waiting for the job, and must
 * not lend its slot.
 */
export class ChainedPromise<T> extends NativePromise<T> {
  readonly #onAwait: () => void;

  static override get [Symbol.species](): PromiseConstructor {
    return NativePromise;
  }

  constructor(source: Promise<T>, onAwait: () => void) {
    super((resolve, reject) => void source.then(resolve, reject));
    this.#onAwait = onAwait;
  }

  // biome-ignore lint/suspicious/noThenProperty: it is a promise
  override then<A = T, B = never>(onValue?: OnValue<T, A>, onError?: OnError<B>): Promise<A | B> {
    const next = super.then(onValue, onError);
    if (!mayBeAwait(onValue, onError)) return new ChainedPromise(next, this.#onAwait);
    this.#onAwait();
    return next;
  }

  override finally(onEnd?: (() => void) | null): Promise<T> {
    return new ChainedPromise(super.then().finally(onEnd), this.#onAwait);
  }
}

// An async context says where code was started from, not who is waiting for it: a listener that an
// actor installed runs in that actor's context while the body does something else. V8's async stack
// traces do know who is waiting, since they list the chain of functions that await a promise.
import { ignore, NativePromise } from "../../base/index.js";

/** The async functions that cannot continue until some promise settles. */
export interface AwaitChain {
  /** Whether the chain ends at this promise, which `watchPromise` must have been given. */
  leadsTo(promise: Promise<unknown>): boolean;
  /** Whether it passes through `Promise.all` or the like, whose other branches may still be running. */
  readonly hasBranches: boolean;
}

const MAX_CHAIN_LENGTH = 500;

const markerNames = new WeakMap<Promise<unknown>, string>();
let lastMarker = 0;

/**
 * Makes a function with a unique name await `promise`, so that the name shows in every chain that leads
 * to it. V8 ends a chain at a promise with two followers, so it must have no other.
 */
export function watchPromise(promise: Promise<unknown>): void {
  if (markerNames.has(promise)) return;
  const name = `jobwardenMarker${++lastMarker}`;
  markerNames.set(promise, name);
  const named = { [name]: async () => void (await promise) };
  named[name]?.().catch(ignore);
}

function captureAsyncFrames(): NodeJS.CallSite[] {
  const { stackTraceLimit, prepareStackTrace } = Error;
  Reflect.set(Error, "stackTraceLimit", MAX_CHAIN_LENGTH);
  Reflect.set(Error, "prepareStackTrace", (_: Error, frames: NodeJS.CallSite[]) => frames);
  const frames: unknown = new Error().stack;
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  return Array.isArray(frames) ? frames : [];
}

/** Finds who awaits a pending promise, given its `resolve` function. The promise is not affected. */
export function findAwaitChain(resolve: (value: never) => void): Promise<AwaitChain> {
  return new NativePromise((found) => {
    // A trace taken in this callback continues with the promise that its result would resolve.
    // That result never comes, so `resolve` is never called.
    void NativePromise.resolve()
      .then(() => {
        const frames = captureAsyncFrames();
        const names = new Set(frames.map((frame) => frame.getFunctionName()));
        found({
          leadsTo: (promise) => names.has(markerNames.get(promise) ?? ""),
          hasBranches: frames.some((frame) => typeof frame.getPromiseIndex?.() === "number"),
        });
        return new NativePromise<never>(ignore);
      })
      .then(resolve);
  });
}

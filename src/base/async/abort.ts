import { isObject, readField } from "../type-guards.js";
import { detached } from "./context.js";
import type { Undo } from "./timers.js";

type AbortListener = (reason: unknown) => void;

const listeners = new WeakMap<AbortSignal, Set<AbortListener>>();

function dispatchAbort(this: AbortSignal): void {
  const all = listeners.get(this);
  listeners.delete(this);
  detached(() => {
    for (const listener of all ?? []) listener(this.reason);
  });
}

/**
 * Calls `listener` when `signal`, which must not be aborted yet, aborts. However many jobs share a
 * signal, it gets one event listener from us, which is removed when the last of them unsubscribes.
 */
export function onAbort(signal: AbortSignal, listener: AbortListener): Undo {
  const all = listeners.get(signal) ?? new Set();
  if (all.size === 0) {
    listeners.set(signal, all);
    signal.addEventListener("abort", dispatchAbort, { once: true });
  }
  all.add(listener);
  return () => {
    if (!all.delete(listener) || all.size > 0) return;
    listeners.delete(signal);
    signal.removeEventListener("abort", dispatchAbort);
  };
}

/** How far the `cause` of an error is followed. */
const MAX_CAUSE_DEPTH = 8;

/** An error, its cause, the cause of that, and so on. */
export function causeChain(error: unknown): unknown[] {
  const chain = [error];
  for (let last = error; isObject(last) && chain.length <= MAX_CAUSE_DEPTH; chain.push(last)) {
    last = readField(last, "cause");
    if (last === undefined) break;
  }
  return chain;
}

/** The names and codes by which Node, the web APIs and axios say that a signal ended an operation. */
const ABORT_NAMES: readonly unknown[] = ["AbortError", "ABORT_ERR", "ERR_CANCELED"];

/**
 * Whether aborted code threw `error` only because it was aborted: the error is one of the `reasons`,
 * wraps one, or is a library's own abort error. Anything else, such as a failed rollback, is a real error.
 */
export function isCausedByAbort(error: unknown, reasons: readonly unknown[]): boolean {
  const known = reasons.flatMap(causeChain);
  const saysAborted = (each: object) =>
    ABORT_NAMES.includes(readField(each, "name")) || ABORT_NAMES.includes(readField(each, "code"));
  return causeChain(error).some(
    (each) => known.includes(each) || (isObject(each) && saysAborted(each)),
  );
}

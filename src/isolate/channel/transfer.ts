import { types } from "node:util";
import type { MessagePort, Transferable } from "node:worker_threads";
import { checkThat, isObject, listOf } from "../../base/index.js";

const transferLists = new WeakMap<object, readonly Transferable[]>();

const transferable = checkThat<Transferable>(
  "an ArrayBuffer, a MessagePort or another transferable (of a typed array, its buffer)",
  (value) => isObject(value) && !ArrayBuffer.isView(value),
);

/**
 * Marks the input or result of an isolated handler so that `parts` of it move to the other thread
 * without a copy, and are unusable here afterwards. Returns `value`. Between processes they are copied.
 *
 * @example
 * ```ts
 * import { isolate, transfer } from "jobwarden";
 *
 * const url = "data:text/javascript,export const size = (bytes) => bytes.length";
 * await using work = isolate<{ size(bytes: Uint8Array): number }>(url);
 * const bytes = new Uint8Array(1024);
 * console.log(await work.task("size")(transfer(bytes, [bytes.buffer]))); // 1024
 * console.log(bytes.length); // 0, because the buffer has moved
 * ```
 */
export function transfer<T extends object>(value: T, parts: readonly object[]): T {
  checkThat("an object", isObject)(value, "transfer: value");
  transferLists.set(value, listOf(transferable)(parts, "transfer: parts"));
  return value;
}

/** The parts that `transfer` marked to move with this value, if any. */
export function getTransferList(value: unknown): readonly Transferable[] | undefined {
  return isObject(value) ? transferLists.get(value) : undefined;
}

function isDetached(part: Transferable): boolean {
  if (!types.isArrayBuffer(part) || part.byteLength > 0) return false;
  try {
    part.slice(0);
    return false;
  } catch {
    return true;
  }
}

/**
 * Posts a message. Throws if a buffer was already transferred, because Node 20 would post it and
 * deliver it unreadable.
 */
export function postWithTransfers(
  port: MessagePort,
  message: unknown,
  parts?: readonly Transferable[],
): void {
  if (parts?.some(isDetached)) throw new Error("one of its buffers has been transferred before");
  port.postMessage(message, parts);
}

import { isObject } from "../base/index.js";

/** The item whose failure ended a fan-out, and its position there, from 0. */
export interface FailedItem<Item = unknown> {
  item: Item;
  index: number;
}

const failedItems = new WeakMap<object, FailedItem>();

/** Remembers which item an error belongs to. The error itself is left as it is. */
export function recordFailedItem(error: unknown, item: unknown, index: number): void {
  if (isObject(error)) failedItems.set(error, { item, index });
}

/**
 * Tells which item failed, given the error of `map`, `stream` or `awaitMany`. Undefined if the error is
 * no item's, or is not an object.
 *
 * @example
 * ```ts
 * import { createPool, failedItem } from "jobwarden";
 *
 * await createPool()
 *   .map(["{}", "{"], (text) => JSON.parse(text))
 *   .catch((error) => console.log(failedItem(error))); // { item: '{', index: 1 }
 * ```
 */
export function failedItem<Item = unknown>(error: unknown): FailedItem<Item> | undefined {
  return isObject(error) ? (failedItems.get(error) as FailedItem<Item> | undefined) : undefined;
}

import type { Pool } from "./api.js";
import { createPool } from "./pool.js";

let current: Pool | undefined;

/** The pool behind the bare `perform` functions. It has size 10, and is made anew if it was stopped. */
export function defaultPool(): Pool {
  if (!current?.isAlive) current = createPool();
  return current;
}

/** Runs a job on the default pool, with no handle. A failure is printed to stderr. */
export const perform: Pool["perform"] = (...args) => defaultPool().perform(...args);

/** Runs a job for each item on the default pool, with no handles. */
export const performMany: Pool["performMany"] = (...args) => defaultPool().performMany(...args);

/**
 * Runs a job on the default pool and returns its handle.
 *
 * @example
 * ```ts
 * import { asyncPerform } from "jobwarden";
 *
 * const job = asyncPerform(() => 6 * 7, { timeout: "5s" });
 * console.log(await job);
 * ```
 */
export const asyncPerform: Pool["asyncPerform"] = (...args) => defaultPool().asyncPerform(...args);

/** Runs a job for each item on the default pool and returns their handles. */
export const asyncPerformMany: Pool["asyncPerformMany"] = (...args) =>
  defaultPool().asyncPerformMany(...args);

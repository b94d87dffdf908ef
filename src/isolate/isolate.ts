import type { Service, StopOptions } from "../actor/index.js";
import type { EventOf, Resolved, Undo } from "../base/index.js";
import type { Context, Handler, RunnerEvent } from "../job/index.js";
import { type IsolateOptions, resolveOptions } from "./options.js";
import type { IsolateRunner } from "./runner.js";
import { IsolateSupervisor } from "./supervisor.js";

/** The names of a module's exported functions. */
export type TaskName<Module> = string &
  {
    [Name in keyof Module]: Module[Name] extends (...args: never[]) => unknown ? Name : never;
  }[keyof Module];

type TaskArguments<Args extends unknown[]> = Args extends []
  ? [input?: unknown, ctx?: Partial<Context>]
  : unknown extends Args[0]
    ? [input?: Args[0], ctx?: Partial<Context>]
    : [Args[0]] extends [Context]
      ? [ctx?: Context]
      : undefined extends Args[0]
        ? [input?: Args[0], ctx?: Partial<Context>]
        : [input: Args[0], ctx?: Partial<Context>];

/**
 * An exported function as a handler in the parent. When you call it directly, its context is
 * optional and can be just `{ signal }`.
 */
export type IsolatedHandler<Export> = Export extends (...args: infer Args) => infer Returned
  ? (...args: TaskArguments<Args>) => Promise<Resolved<Returned>>
  : never;

/** A module whose functions run in supervised threads or child processes. */
export interface Isolate<Module = Record<string, Handler<unknown>>> extends Service {
  /**
   * Returns a handler that calls this export in a runner. Its calls reject with `NOT_FOUND` if
   * there is no such export.
   */
  task<Name extends TaskName<Module>>(name: Name): IsolatedHandler<Module[Name]>;
  /** The isolate's current threads or processes. */
  runners(): IsolateRunner[];
  /**
   * Listens for runners that start (`spawn`) or have ended (`reap`). Returns a function that
   * removes the listener.
   */
  on<Type extends RunnerEvent["type"]>(
    type: Type,
    listener: (event: EventOf<RunnerEvent, Type>) => unknown,
  ): Undo;
  /**
   * Refuses new calls, finishes the accepted ones, and ends the runners. When `grace` has passed,
   * the remaining calls reject with `STOPPED`, and any runner that is still alive `killAfter` later
   * is killed.
   */
  stop(options?: StopOptions): Promise<void>;
}

/**
 * Runs a module's exported functions in threads or child processes, which start on demand. Give
 * the module's type, as in `isolate<typeof import("./work.js")>(url)`, and its tasks are typed.
 *
 * @example
 * ```ts
 * import { createPool, isolate } from "jobwarden";
 *
 * // Usually a file: new URL("./work.js", import.meta.url)
 * const url = "data:text/javascript,export const square = (n) => n * n";
 * await using work = isolate<{ square(n: number): number }>(url, { size: 2 });
 * await using pool = createPool({ size: 2 });
 * console.log(await pool.map([1, 2, 3], work.task("square"))); // [ 1, 4, 9 ]
 * ```
 */
export function isolate<Module = Record<string, Handler<unknown>>>(
  module: URL | string,
  options?: IsolateOptions,
): Isolate<Module> {
  return new IsolateSupervisor<Module>(resolveOptions(module, options));
}

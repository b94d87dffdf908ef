import type { Service, StopOptions } from "../actor/index.js";
import type { EventOf, Resolved, Undo } from "../base/index.js";
import type { Context, Handler, RunnerEvent } from "../job/index.js";
import type { IsolateRunner } from "./runner.js";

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

/** An exported function as a handler in the parent. Called directly, it takes `{ signal }` as its context, or none. */
export type IsolatedHandler<Export> = Export extends (...args: infer Args) => infer Returned
  ? (...args: TaskArguments<Args>) => Promise<Resolved<Returned>>
  : never;

/** A module whose functions run in supervised threads or child processes. */
export interface Isolate<Module = Record<string, Handler<unknown>>> extends Service {
  /** The handler that calls this export in a runner. Its calls reject with `NOT_FOUND` if there is none. */
  task<Name extends TaskName<Module>>(name: Name): IsolatedHandler<Module[Name]>;
  /** The threads or processes that it has now. */
  runners(): IsolateRunner[];
  /** Listens for runners that start (`spawn`) or have ended (`reap`). Returns its undo. */
  on<Type extends RunnerEvent["type"]>(
    type: Type,
    listener: (event: EventOf<RunnerEvent, Type>) => unknown,
  ): Undo;
  /**
   * Refuses new calls, finishes those it has, and ends its runners. When `grace` is up the calls
   * left reject with `STOPPED`, and a runner that is still there `killAfter` later is killed.
   */
  stop(options?: StopOptions): Promise<void>;
}

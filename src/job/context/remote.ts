import { constants } from "node:os";
import { checkThat, type Undo } from "../../base/index.js";

/** Checks the name of a signal. */
export const signalName = checkThat<NodeJS.Signals>(
  'the name of a signal, such as "SIGTERM"',
  (value) => typeof value === "string" && Object.hasOwn(constants.signals, value),
);

/** The thread or process in which an attempt is running. */
export interface Remote {
  /** Undefined for a thread. */
  readonly pid: number | undefined;
  /** Returns false if there is no process to take the signal. */
  sendSignal(signal: NodeJS.Signals): boolean;
}

/**
 * Calls a method of a stored job's worker by name, also from a thread or process. Arguments and
 * results are plain, cloneable data.
 */
export type Bridge = (method: string, args: unknown[], isRemote?: true) => Promise<unknown>;

/** Identifies a runner: a process by its `pid`, and a thread by its `threadId`. */
export interface RunnerId {
  readonly pid: number | undefined;
  readonly threadId: number | undefined;
}

/** A thread or process was started, or has ended. */
export type RunnerEvent =
  | { type: "spawn"; pid: number | undefined; threadId: number | undefined }
  | {
      type: "reap";
      pid: number | undefined;
      threadId: number | undefined;
      code: number | null;
      signal: NodeJS.Signals | null;
    };

/**
 * The isolate behind a handler that runs in a thread or process, as far as a queue's worker needs
 * it.
 */
export interface HandlerHost {
  /** Whether its module has loaded, and has not failed to load since. */
  readonly isReady: boolean;
  /** Loads the module, after any backoff that is due. Rejects with the error of a failed load. */
  prepare(): Promise<void>;
  on(type: RunnerEvent["type"], listener: (event: RunnerEvent) => unknown): Undo;
  /** Whether each runner serves a single call: the option `maxJobs` is 1. */
  readonly hasRunnerPerCall: boolean;
  /** If it has, `listener` is told when a runner is given its call, and gets that call's context. */
  onAssigned(listener: (runner: RunnerId, ctx: unknown) => void): Undo;
  /** Resolves when the runners that are exiting now have ended. */
  whenReaped(): Promise<unknown>;
}

/** The host of each handler that `isolate` has made. */
export const handlerHosts = new WeakMap<object, HandlerHost>();

import { callback, Emitter, type EventOf, printError, type Undo } from "../../base/index.js";
import type { Context, Outcome } from "../../job/index.js";

/** An event inside a runner: a call starts, a call has ended, or the runner is about to exit. */
export type RunnerScopeEvent =
  | { type: "start"; task: string; ctx: Context }
  | { type: "finish"; task: string; ctx: Context; outcome: Outcome<unknown> }
  | {
      type: "cleanup";
      /** The last call of this runner, if it had one. `task` is the name of the export. */
      job: { id: string; task: string } | undefined;
    };

/** The argument of the `init` hook, which represents the thread or process that it runs in. */
export interface RunnerScope<Data = unknown> {
  /** A clone of the `data` option. */
  readonly data: Data;
  /**
   * Listens to one type of event, and returns a function that removes the listener. Only `cleanup`
   * listeners are awaited, last added first.
   */
  on<Type extends RunnerScopeEvent["type"]>(
    type: Type,
    listener: (event: EventOf<RunnerScopeEvent, Type>) => unknown,
  ): Undo;
}

type Cleanup = (event: EventOf<RunnerScopeEvent, "cleanup">) => unknown;

/** Holds the event listeners and cleanup listeners of one runner. */
export class Scope implements RunnerScope {
  readonly data: unknown;
  readonly events = new Emitter<RunnerScopeEvent>(
    "jobwarden:runner",
    ["start", "finish", "cleanup"],
    (error) => printError("A listener in a runner threw", error),
  );
  lastJob: { id: string; task: string } | undefined = undefined;
  readonly #cleanups = new Set<{ listener: Cleanup }>();

  constructor(data: unknown) {
    this.data = data;
  }

  readonly on: RunnerScope["on"] = (type, listener) => {
    if (type !== "cleanup") return this.events.on(type, listener);
    const cleanup = { listener: callback<Cleanup>(listener, "on: listener") };
    this.#cleanups.add(cleanup);
    return () => void this.#cleanups.delete(cleanup);
  };

  get hasCleanup(): boolean {
    return this.#cleanups.size > 0;
  }

  /** Runs every cleanup listener, and then throws what they threw. */
  async cleanUp(): Promise<void> {
    const errors: unknown[] = [];
    for (const { listener } of [...this.#cleanups].reverse()) {
      try {
        await listener({ type: "cleanup", job: this.lastJob });
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 1) throw new AggregateError(errors, "Several cleanup listeners threw");
    if (errors.length > 0) throw errors[0];
  }
}

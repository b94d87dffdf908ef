import * as Effect from "effect/Effect";
import type { Scope } from "effect/Scope";
import {
  type ChildSpec,
  type ServiceProcess,
  type Supervisor,
  supervise,
} from "../../../actor/index.js";
import { exponential } from "../../../base/index.js";
import { type Fallible, fromPromise, withRuntime } from "./effects.js";

/** One of a worker's loops. It runs until it is interrupted, and is restarted if it fails. */
export type Loop = Fallible<unknown, Scope>;

/** A worker's loops by name, in the order in which they start. */
export type Loops = Record<string, Loop>;

const restartBackoff = exponential(20, 2000);

/**
 * Runs each loop as a child of a supervisor, which restarts it without limit, after at most `maxBackoff`.
 * When the scope closes, the loops are interrupted wherever they are. That loses nothing, because they
 * keep no state that matters.
 */
export function superviseLoops(
  loops: Loops,
  maxBackoff: number,
  onError: (error: unknown, loop: string) => void,
): Fallible<Supervisor, Scope> {
  const children = Object.entries(loops).map(
    ([id, loop]): ChildSpec => ({ id, shutdown: 0, run: () => withRuntime(loop) }),
  );
  const start = fromPromise(async () => {
    const supervisor = await supervise(children, {
      maxRestarts: Number.POSITIVE_INFINITY,
      backoff: (attempt) => Math.min(restartBackoff(attempt), maxBackoff),
      onError,
    });
    (supervisor as Supervisor & ServiceProcess).markOwned();
    return supervisor;
  });
  return Effect.acquireRelease(start, (supervisor) => Effect.sync(() => supervisor.kill()));
}

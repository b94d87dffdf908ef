import type { Effect } from "effect/Effect";

/** What a function's return value comes to: an Effect's success, a promise's value, or itself. */
export type Resolved<Returned> =
  Returned extends Effect<infer Value, unknown, unknown> ? Value : Awaited<Returned>;

/** Whether a value is an Effect, told by its brand so that asking loads nothing. */
export function isEffect(value: unknown): value is Effect<unknown, unknown> {
  return typeof value === "object" && value !== null && "~effect/Effect" in value;
}

/**
 * Runs an Effect in a scope of its own until it ends or `signal` interrupts it, and settles after
 * its finalizers. Effect is imported here, not at the top: that takes longer than loading all of
 * jobwarden, and whoever returns an Effect has paid for it already.
 */
export async function runEffect(
  effect: Effect<unknown, unknown>,
  signal: AbortSignal,
): Promise<unknown> {
  loaded ??= load();
  const [{ runPromiseExit, scoped }, { hasInterruptsOnly, squash }] = await loaded;
  signal.throwIfAborted();
  const exit = await runPromiseExit(scoped(effect), { signal });
  if (exit._tag === "Success") return exit.value;
  throw signal.aborted && hasInterruptsOnly(exit.cause) ? signal.reason : squash(exit.cause);
}

const load = () => Promise.all([import("effect/Effect"), import("effect/Cause")]);
let loaded: ReturnType<typeof load> | undefined;

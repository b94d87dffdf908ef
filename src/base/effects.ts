import type { Effect } from "effect/Effect";
import { FatalError } from "./errors.js";
import { isObject } from "./type-guards.js";

/**
 * An Effect of version 4 that succeeds with `Value`. It is described by its brand, so that the compiler of a
 * program that does not use Effect never has to read Effect's types.
 */
export interface EffectOf<Value = unknown> {
  readonly "~effect/Effect": { readonly _A: (_: never) => Value };
}

/** The result of a function that returns an Effect, a promise or a plain value. */
export type Resolved<Returned> = Returned extends EffectOf<infer Value> ? Value : Awaited<Returned>;

const EFFECT_3 = Symbol.for("effect/Effect");

/** Version 3's Option, Either and errors have the brand too, but are values and have nothing to run. */
function isEffect3(value: object): boolean {
  return EFFECT_3 in value && "effect_instruction_i0" in value;
}

function effect3Error(): FatalError {
  const remedy = "Wrap it in Effect.runPromise, as in () => Effect.runPromise(effect)";
  return new FatalError(
    `An Effect of version 3 was returned, and only version 4 is run. ${remedy}`,
  );
}

/**
 * Whether a function's return value is an Effect. It checks the brand, so Effect need not be
 * loaded. Throws for an Effect of version 3, which would otherwise count as a result without having
 * run.
 */
export function isEffect(value: unknown): value is EffectOf {
  if (!isObject(value)) return false;
  if (isEffect3(value)) throw effect3Error();
  return "~effect/Effect" in value;
}

/** Throws if an async function has resolved to an Effect of version 3. An `Exit` passes: it has run. */
export function refuseEffect3(value: unknown): void {
  if (!isObject(value) || !isEffect3(value)) return;
  const tag = Reflect.get(value, "_tag");
  if (tag !== "Success" && tag !== "Failure") throw effect3Error();
}

/** Throws if the result of a stored job is an Effect that has not run. An `Exit` or a tagged error has a `_tag`, and passes. */
export function refuseUnrunEffect(value: unknown): void {
  if (!isEffect(value) || "_tag" in value) return;
  const remedy = "Return it from a function that is not async";
  throw new FatalError(`An async handler returned an Effect, which is not run. ${remedy}`);
}

/**
 * Gets the result of a user's function: runs the Effect that it returned, or awaits any other
 * value.
 */
export async function resolveReturned(returned: unknown, signal: AbortSignal): Promise<unknown> {
  if (isEffect(returned)) return runEffect(returned, signal);
  const value = await returned;
  refuseEffect3(value);
  return value;
}

/**
 * Runs an Effect in a scope of its own until it ends or `signal` interrupts it, and settles after
 * its finalizers. Effect is imported here, not at the top: that takes longer than loading all of
 * jobwarden, and whoever returns an Effect has paid for it already.
 */
export async function runEffect(effect: EffectOf, signal: AbortSignal): Promise<unknown> {
  loaded ??= load();
  const [{ runPromiseExit, scoped }, { hasInterruptsOnly, squash }] = await loaded;
  signal.throwIfAborted();
  const exit = await runPromiseExit(scoped(effect as Effect<unknown, unknown>), { signal });
  if (exit._tag === "Success") return exit.value;
  throw signal.aborted && hasInterruptsOnly(exit.cause) ? signal.reason : squash(exit.cause);
}

const load = () => Promise.all([import("effect/Effect"), import("effect/Cause")]);
let loaded: ReturnType<typeof load> | undefined;

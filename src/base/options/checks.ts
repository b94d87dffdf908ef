import { invalid, JobwardenError } from "../errors.js";
import { isAbortSignal, isDate } from "../type-guards.js";

/** Turns an argument into the value to use, or throws `INVALID` naming it. */
export type Check<T> = (value: unknown, name: string) => T;

/** What `readOptions` gives for a table of checks: each option as checked, if it was given. */
export type Checked<Checks> = {
  [Name in keyof Checks]?: Checks[Name] extends Check<infer T> ? T : never;
};

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const swap = (row[j] ?? 0) + (from[i] === to[j] ? 0 : 1);
      next.push(Math.min(swap, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[to.length] ?? 0;
}

/** The end of a message about an unknown name: the nearest known one, or all of them. */
export function suggest(name: string, known: readonly string[]): string {
  const typed = name.slice(0, 100).toLowerCase();
  const near = known.find((candidate) => editDistance(typed, candidate.toLowerCase()) <= 2);
  return near ? `Did you mean "${near}"?` : `Known: ${known.join(", ") || "none"}.`;
}

/** Checks an options object against a table, refusing unknown names. `undefined` means "not given". */
export function readOptions<Checks extends Record<string, Check<unknown>>>(
  where: string,
  options: unknown,
  checks: Checks,
): Checked<Checks> {
  const read: Record<string, unknown> = {};
  if (options === undefined) return read as Checked<Checks>;
  const given = record(options, `${where}: options`);
  for (const name of Object.keys(given)) {
    const check = Object.hasOwn(checks, name) ? checks[name] : undefined;
    if (!check) {
      const hint = suggest(name, Object.keys(checks));
      throw new JobwardenError("INVALID", `${where}: unknown option "${name}". ${hint}`);
    }
    if (given[name] !== undefined) read[name] = check(given[name], `${where}: ${name}`);
  }
  return read as Checked<Checks>;
}

/** Builds a check from a predicate and a description of what it accepts. */
export function checkThat<T>(expected: string, test: (value: unknown) => boolean): Check<T> {
  return (value, name) => {
    if (test(value)) return value as T;
    throw invalid(name, expected, value);
  };
}

/** An object of named fields. */
export const record = checkThat<Record<string, unknown>>(
  "an object",
  (value) => typeof value === "object" && value !== null && !Array.isArray(value),
);

/** `true` or `false`. */
export const flag = checkThat<boolean>("true or false", (value) => typeof value === "boolean");

/** A non-empty string. */
export const text = checkThat<string>(
  "a non-empty string",
  (value) => typeof value === "string" && value !== "",
);

/** Any number but NaN and the infinities. */
export const finite = checkThat<number>("a finite number", Number.isFinite);

/** An `AbortSignal`. */
export const abortSignal = checkThat<AbortSignal>("an AbortSignal", isAbortSignal);

/** Accepts any value. */
export const anything: Check<unknown> = (value) => value;

/** A function. Its signature cannot be checked, so the caller states it. */
export function callback<F>(value: unknown, name: string): F {
  if (typeof value === "function") return value as F;
  throw invalid(name, "a function", value);
}

/** A whole number from `least`. */
export function wholeNumber(least: number): Check<number> {
  return checkThat(
    `a whole number from ${least}`,
    (value) => Number.isSafeInteger(value) && (value as number) >= least,
  );
}

/** A whole number from `least`, or `Infinity` for no limit. */
export function limit(least: number): Check<number> {
  const bounded = wholeNumber(least);
  return (value, name) => (value === Number.POSITIVE_INFINITY ? value : bounded(value, name));
}

/** One of a few words. */
export function oneOf<const Word extends string>(words: readonly Word[]): Check<Word> {
  const expected = `one of ${words.map((word) => `"${word}"`).join(", ")}`;
  return checkThat(expected, (value) => words.includes(value as Word));
}

/** An array whose items each pass a check. */
export function listOf<T>(item: Check<T>): Check<T[]> {
  return (value, name) => {
    if (!Array.isArray(value)) throw invalid(name, "an array", value);
    return Array.from(value, (each, index) => item(each, `${name}[${index}]`));
  };
}

/** The items of any iterable but a string, which is more often a mistake than a list of letters. */
export function toItemArray<T>(items: Iterable<T>, name: string): readonly T[] {
  if (Array.isArray(items)) return items;
  if (typeof items === "object" && items !== null && Symbol.iterator in items) return [...items];
  throw invalid(name, "an array or another iterable", items);
}

/** A `Date` or epoch milliseconds, as epoch milliseconds. */
export const timestamp: Check<number> = (value, name) => {
  const time = isDate(value) ? value.getTime() : value;
  if (typeof time === "number" && Math.abs(time) <= 8.64e15) return time;
  throw invalid(name, "a valid Date or epoch milliseconds", value);
};

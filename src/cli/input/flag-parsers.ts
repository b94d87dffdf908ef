import { InvalidArgumentError } from "commander";
import { duration } from "../../base/index.js";
import { parseJson } from "../../dashboard/operator/index.js";

/**
 * Turns the text of a flag into its value. If it throws, Commander adds the flag's name to the
 * message.
 */
export type Parser<T> = (text: string) => T;

/** The line of help for commands that take a duration. */
export const DURATION_HELP =
  "A duration is a bare number of seconds, or text: 250ms, 30s, 5m, 1h30m.";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)$/;
const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d:?\d\d)?)?$/;

function refuse(expected: string): never {
  throw new InvalidArgumentError(`Give ${expected}.`);
}

/** Any finite number. */
export const number: Parser<number> = (text) =>
  NUMBER.test(text) ? Number(text) : refuse("a number");

/** A whole number from `min` to `max`. */
export function count(min: number, max = Number.MAX_SAFE_INTEGER): Parser<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? min : `${min} to ${max}`;
  return (text) =>
    /^\d+$/.test(text) && Number(text) >= min && Number(text) <= max
      ? Number(text)
      : refuse(`a whole number from ${range}`);
}

/** A duration in milliseconds. Unlike in the library, a bare number is seconds. */
export const seconds: Parser<number> = (text) => {
  try {
    return duration(NUMBER.test(text) ? Number(text) * 1000 : text, "It");
  } catch {
    return refuse("seconds, or a duration such as 250ms, 30s or 1h30m");
  }
};

/** A duration above zero. */
export const interval: Parser<number> = (text) => seconds(text) || refuse("more than zero");

/** An ISO 8601 time. One with no zone is local. Other forms are refused, since 01/02 has two meanings. */
export const time: Parser<Date> = (text) => {
  const [, day = "", clock = "00:00", zone = ""] = TIME.exec(text) ?? [];
  const date = new Date(`${day}T${clock}${zone}`);
  // Date would accept 30 February, as a day in March.
  const exists = day !== "" && new Date(day).toJSON()?.startsWith(day) && date.toJSON();
  return exists ? date : refuse("a time such as 2030-01-31T09:00 (local) or 2030-01-31T09:00Z");
};

/** A time, or a duration from now. */
export const deadline: Parser<Date | number> = (text) =>
  /^\d{4}-/.test(text) ? time(text) : seconds(text);

/** A rate, such as `10/1m` or `10/m`. */
export const rate: Parser<{ limit: number; per: number }> = (text) => {
  const [, limit, per] = /^(\d+)\/(.+)$/.exec(text) ?? [];
  if (!limit || !per) return refuse("a count and a duration, such as 10/1m");
  return { limit: count(1)(limit), per: interval(per.replace(/^(?=[a-z])/i, "1")) };
};

/** The id of a job. */
export const jobId: Parser<string> = (text) =>
  /^\d{1,15}$/.test(text) ? String(Number(text)) : refuse("the id of a job, such as 42");

/** A task's concurrency limit, such as `mail=2`. */
export const taskLimit: Parser<[task: string, limit: number]> = (text) => {
  const [, task, limit] = /^(.+)=(\d+)$/.exec(text) ?? [];
  return task && limit ? [task, count(0)(limit)] : refuse("a task and a number, such as mail=2");
};

/** A JSON object. */
export const notes: Parser<Record<string, unknown>> = (text) => {
  const value = parseJson(text, "--notes");
  const isObject = typeof value === "object" && value !== null && !Array.isArray(value);
  return isObject
    ? (value as Record<string, unknown>)
    : refuse(`an object, such as '{"by": "ann"}'`);
};

/** One of the given words. */
export function choice<Word extends string>(words: readonly Word[]): Parser<Word> {
  return (text) => words.find((word) => word === text) ?? refuse(`one of ${words.join(", ")}`);
}

/** Collects a flag that can be given several times. */
export function repeatable<T>(parse: Parser<T>): (text: string, previous: T[] | undefined) => T[] {
  return (text, previous = []) => [...previous, parse(text)];
}

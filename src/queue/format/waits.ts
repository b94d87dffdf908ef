// The stored form of `ctx.sleep`, `ctx.waitFor` and `job.send`. Each is a step whose name has a prefix that
// ends in a tab. The name of an ordinary step is escaped, and so has none.
//
//   sleep<tab>NAME     when the sleep ends, by the store's clock
//   wait<tab>NAME      when the wait for the message times out
//   message<tab>NAME   [token, value] from `send`, or null if the wait has timed out
//
// A step keeps its first text. That is what decides between two messages, or a message and the timeout.
import { decode, type Encoded } from "../../base/index.js";
import type { Pairs } from "../../store/index.js";
import { escapeKey, unescapeKey } from "./names.js";
import { FOREVER } from "./numbers.js";

type StepKind = "sleep" | "wait" | "message";

/** What a waiting job has stopped at. */
export interface Awaiting {
  /** `"sleep"` for `ctx.sleep`, and `"message"` for `ctx.waitFor`. */
  type: "sleep" | "message";
  name: string;
  /** When it goes on in any case. Undefined if never. */
  until: Date | undefined;
}

/** The text of a message's step once its wait has timed out. */
export const TIMED_OUT = "null";

/** The name of the step for a sleep, a wait or a message. */
export function toStepName(kind: StepKind, name: string): string {
  return `${kind}\t${escapeKey(name, `The name of a ${kind}`)}`;
}

/** The text of a message's step. By its `token`, a sender can tell that the stored message is its own. */
export function writeMessage(token: string, value: Encoded): string {
  return value === null ? `["${token}"]` : `["${token}",${value}]`;
}

/** The value in a text from `writeMessage`. */
export function readMessage(text: string): Encoded {
  const comma = text.indexOf(",");
  return comma < 0 ? null : text.slice(comma + 1, -1);
}

/** The steps of `ctx.step` and `ctx.enqueue`. */
export function listOrdinarySteps(steps: Pairs): Pairs {
  return steps.filter(([name]) => !name.includes("\t"));
}

function listKind(steps: Pairs, kind: StepKind): Pairs {
  const own = steps.filter(([name]) => name.startsWith(`${kind}\t`));
  return own.map(([name, text]) => [unescapeKey(name.slice(kind.length + 1)), text]);
}

/** The messages that a job has been sent, by name. */
export function listMessages(steps: Pairs): Record<string, unknown> {
  const sent = listKind(steps, "message").filter(([, text]) => text !== TIMED_OUT);
  return Object.fromEntries(sent.map(([name, text]) => [name, decode(readMessage(text))]));
}

/** The sleep or the wait for a message that is not over, if there is one. */
export function findAwaiting(steps: Pairs, now: number): Awaiting | undefined {
  const answered = new Set(listKind(steps, "message").map(([name]) => name));
  const isAhead = ([, end]: Pairs[number]) => Number(end) > now;
  const wait = listKind(steps, "wait").find((step) => isAhead(step) && !answered.has(step[0]));
  const step = wait ?? listKind(steps, "sleep").find(isAhead);
  if (!step) return undefined;
  const end = Number(step[1]);
  return {
    type: wait ? "message" : "sleep",
    name: step[0],
    until: end >= FOREVER ? undefined : new Date(end),
  };
}

import { setImmediate } from "node:timers/promises";

export const echo = (item) => item;

export async function collect(outputs, into = []) {
  for await (const output of outputs) into.push(output);
  return into;
}

/**
 * Resolves to `value` after `count` turns of the event loop, to simulate slow work without a timer.
 */
export async function turns(count, value) {
  for (let turn = 0; turn < count; turn++) await setImmediate();
  return value;
}

/** An endless source that records how many items were read, and whether it was closed. */
export function counter() {
  const source = {
    read: 0,
    isClosed: false,
    *[Symbol.iterator]() {
      try {
        for (;;) yield source.read++;
      } finally {
        source.isClosed = true;
      }
    },
  };
  return source;
}

export const throwOn = (bad) => (item) => {
  if (item === bad) throw new Error(`no ${bad}`);
  return item;
};

import { toHoldName } from "../../store/index.js";

/**
 * What a `RetryAfterError` keeps from starting. The queue gives a key of its own to some unique jobs
 * and to the jobs of some schedules, and a hold on such a key is named after those.
 */
export interface Hold {
  on: "task" | "key" | "unique key" | "schedule";
  name: string;
}

function readKey(stored: string): Hold | undefined {
  // A key that the queue made has a prefix that ends in a tab: the task's name, or for a schedule no name.
  const lastTab = stored.lastIndexOf("\t");
  const on = lastTab < 0 ? "key" : stored.startsWith("\t") ? "schedule" : "unique key";
  try {
    return { on, name: JSON.parse(`"${stored.slice(lastTab + 1)}"`) };
  } catch {
    // `queue.lock` accepts any name, including one that only starts like a hold's.
    return undefined;
  }
}

/** The hold that a lock stands for, or undefined for an ordinary lock. */
export function readHold(lockName: string): Hold | undefined {
  const [taskPrefix, keyPrefix] = [toHoldName("task", ""), toHoldName("key", "")];
  if (lockName.startsWith(keyPrefix)) return readKey(lockName.slice(keyPrefix.length));
  if (!lockName.startsWith(taskPrefix)) return undefined;
  return { on: "task", name: lockName.slice(taskPrefix.length) };
}

/** The name of the lock that stands for a hold on a task or a key. */
export function nameHoldLock(on: "task" | "key", name: string): string {
  return toHoldName(on, on === "key" ? JSON.stringify(name).slice(1, -1) : name);
}

/** `the task "mail"`. */
export function describeHold({ on, name }: Hold): string {
  return `the ${on} "${name}"`;
}

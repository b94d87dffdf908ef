import { detached } from "./detached.js";

/** Node fires anything longer than this at once, with a warning. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;

/** Takes back a subscription, a timer or a wait. Calling it again does nothing. */
export type Undo = () => void;

/** Does nothing: the undo of what needs none, and the handler of what is handled elsewhere. */
export function ignore(): void {}

/**
 * Calls `fire` after `ms`, however long that is, and never early. `Infinity` never fires.
 * The timer holds the process open unless `hold` is false.
 */
export function startTimer(ms: number, fire: () => void, hold = true): Undo {
  if (ms === Number.POSITIVE_INFINITY) return ignore;
  const due = performance.now() + ms;
  let timeout: NodeJS.Timeout;
  const arm = (left: number) => {
    timeout = setTimeout(check, Math.min(Math.ceil(left), LONGEST_TIMEOUT));
    if (!hold) timeout.unref();
  };
  const check = () => {
    const left = due - performance.now();
    if (left > 0) arm(left);
    else fire();
  };
  detached(() => arm(ms));
  return () => clearTimeout(timeout);
}

/** Waits for `work`, but no longer than `ms`. Resolves to whether it ended in time. */
export function endsWithin(ms: number, work: PromiseLike<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const undo = startTimer(ms, () => resolve(false));
    const ended = () => {
      undo();
      resolve(true);
    };
    work.then(ended, ended);
  });
}

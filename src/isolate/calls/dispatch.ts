import { realNow } from "../../base/index.js";
import type { Runner } from "../runner.js";
import type { WaitingCalls } from "./waiting-calls.js";

/** Divides the waiting calls evenly among these runners, up to each one's free capacity. */
function distribute(available: readonly Runner[], waiting: WaitingCalls, now: number): void {
  for (const [index, runner] of available.entries()) {
    const share = Math.ceil(waiting.size / (available.length - index));
    runner.takeWaitingCalls(Math.min(share, runner.freeCapacity(now)), now);
  }
}

/**
 * Sends waiting calls to the runners that have free capacity, the least busy first. A call that is
 * queued behind a long one is recalled and sent again if another runner could start it.
 */
export function dispatchCalls(runners: readonly Runner[], waiting: WaitingCalls): void {
  const now = realNow();
  for (const { window } of runners) window.update(now);
  const findAvailable = () =>
    runners
      .filter((runner) => runner.freeCapacity(now) > 0)
      .sort((a, b) => a.calls.size - b.calls.size);
  const available = findAvailable();
  if (available.length === 0) return;
  const wouldLeaveIdle = available.filter(({ calls }) => calls.size === 0).length > waiting.size;
  for (const runner of runners) {
    if (wouldLeaveIdle || runner.window.isStalled(now)) runner.recallUnstarted();
  }
  if (waiting.size > 0) distribute(wouldLeaveIdle ? findAvailable() : available, waiting, now);
}

import { detached } from "./detached.js";
import type { Undo } from "./timers.js";

type Reaction = (reason: unknown) => void;

const reactions = new WeakMap<AbortSignal, Set<Reaction>>();

function react(this: AbortSignal): void {
  const all = reactions.get(this);
  reactions.delete(this);
  detached(() => {
    for (const reaction of all ?? []) reaction(this.reason);
  });
}

/**
 * Calls `reaction` when a signal that is not yet aborted aborts. However many jobs share a signal
 * it carries one listener of ours, and none once they have all been undone.
 */
export function onAbort(signal: AbortSignal, reaction: Reaction): Undo {
  const all = reactions.get(signal) ?? new Set();
  if (all.size === 0) {
    reactions.set(signal, all);
    signal.addEventListener("abort", react, { once: true });
  }
  all.add(reaction);
  return () => {
    if (!all.delete(reaction) || all.size > 0) return;
    reactions.delete(signal);
    signal.removeEventListener("abort", react);
  };
}

import { channel } from "node:diagnostics_channel";

/** A supervisor is starting a child again, or a pool is replacing a worker. */
export interface RestartEvent {
  type: "restarted";
  /** The supervisor, pool or stage. */
  supervisor: { readonly name: string | undefined };
  /** The child's id, or `"worker"` in a pool. */
  child: string;
  /** Why it exited, or why the sibling that took it down did. */
  reason: unknown;
}

const restarts = channel("jobwarden:supervisor");

/** Publishes a restart, if anyone listens. */
export function publishRestart(
  supervisor: RestartEvent["supervisor"],
  child: string,
  reason: unknown,
): void {
  if (!restarts.hasSubscribers) return;
  restarts.publish({ type: "restarted", supervisor, child, reason } satisfies RestartEvent);
}

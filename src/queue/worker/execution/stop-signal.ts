import { isError, readField } from "../../../base/index.js";

/**
 * When a service manager signals every process, the worker gets the signal at most this many
 * milliseconds after its child processes.
 */
export const STOP_SIGNAL_DELAY = 1000;

/** Whether an error says that a process was ended by a signal that stops services, and not by its parent. */
export function isFromStopSignal(error: unknown): boolean {
  if (!isError(error) || readField(error, "killed") === true) return false;
  const signal = readField(error, "signal");
  return signal === "SIGTERM" || signal === "SIGINT";
}

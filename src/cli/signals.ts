import type { Undo } from "../base/index.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGQUIT"] as const;

/**
 * Under npx or a package script, one Ctrl-C arrives twice: from the terminal, and forwarded by npm.
 * A second INT within this many milliseconds is treated as that duplicate.
 */
const DUPLICATE_WINDOW = 250;

/**
 * Calls `stop` for the first stop signal, and for each later one that demands an immediate stop.
 * `isImmediate` is true for QUIT, and for an INT that follows an earlier signal.
 */
export function onStopSignal(stop: (signal: NodeJS.Signals, isImmediate: boolean) => void): Undo {
  const duplicateWindow = process.env.npm_lifecycle_event ? DUPLICATE_WINDOW : 0;
  let firstSignalAt: number | undefined;
  const listener = (signal: NodeJS.Signals) => {
    const isRepeat = firstSignalAt !== undefined;
    firstSignalAt ??= performance.now();
    const isSecondInterrupt =
      signal === "SIGINT" && isRepeat && performance.now() - firstSignalAt >= duplicateWindow;
    const isImmediate = isSecondInterrupt || signal === "SIGQUIT";
    if (isImmediate || !isRepeat) stop(signal, isImmediate);
  };
  for (const signal of SIGNALS) process.on(signal, listener);
  return () => {
    // Keep listening until npm's duplicate has arrived, or it would end the process during its
    // cleanup.
    const remove = () => {
      for (const signal of SIGNALS) process.off(signal, listener);
    };
    if (firstSignalAt === undefined) remove();
    else setTimeout(remove, duplicateWindow).unref();
  };
}

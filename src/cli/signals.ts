import type { Undo } from "../base/index.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGQUIT"] as const;

/** Under npx or a package script, one Ctrl-C comes twice: from the terminal, and passed on by npm. */
const ECHO_WITHIN = 250;

/** Calls `stop` for each request to stop. `now` is set for QUIT, and for an INT after an earlier request. */
export function onStopSignal(stop: (signal: NodeJS.Signals, now: boolean) => void): Undo {
  const echoWithin = process.env.npm_lifecycle_event ? ECHO_WITHIN : 0;
  let first: number | undefined;
  const listener = (signal: NodeJS.Signals) => {
    const isRepeat = first !== undefined;
    first ??= performance.now();
    const insists = signal === "SIGINT" && isRepeat && performance.now() - first >= echoWithin;
    const now = insists || signal === "SIGQUIT";
    if (now || !isRepeat) stop(signal, now);
  };
  for (const signal of SIGNALS) process.on(signal, listener);
  return () => {
    // Not before the echo has come, which would end the process in the middle of its cleanup.
    const remove = () => {
      for (const signal of SIGNALS) process.off(signal, listener);
    };
    if (first === undefined) remove();
    else setTimeout(remove, echoWithin).unref();
  };
}

// The entry point of a runner that is a child process. Its argument is the parent's pid.

import { Worker } from "node:worker_threads";
import { ignore } from "../../base/index.js";
import type { ToParent } from "../channel/protocol.js";
import { startRunner } from "./runner-loop.js";

/**
 * The code of a thread that kills this process and its group soon after the parent has exited. As a
 * thread, it works even while a handler is in an endless loop.
 */
const WATCHDOG = `
  const parent = ${Number(process.argv[2])};
  const end = () => process.kill(process.platform === "win32" ? process.pid : -process.pid, "SIGKILL");
  const watch = setInterval(() => {
    try {
      // On Windows an orphan keeps its ppid.
      if (process.platform === "win32" ? process.kill(parent, 0) : process.ppid === parent) return;
    } catch {}
    clearInterval(watch);
    setTimeout(end, 1000);
  }, 500);
`;

// Without a listener, USR1 opens Node's inspector and USR2 ends the process.
if (process.platform !== "win32") process.on("SIGUSR1", ignore).on("SIGUSR2", ignore);
new Worker(WATCHDOG, { eval: true, execArgv: [], env: {} }).unref();

function send(message: ToParent | undefined, sent: () => void = ignore): void {
  process.send?.({ jobwarden: message }, undefined, undefined, () => sent());
}

startRunner({
  listen(listener) {
    process.on("message", listener);
    process.on("disconnect", () => listener(["stop"]));
  },
  send: (message) => send(message),
  claim: () => true,
  reportStarted: (sequence, start) => send(["started", sequence], start),
  afterOutputFlushed: (then) => then(),
  exit: (code) => send(undefined, () => process.exit(code)),
});

import { spawn } from "node:child_process";
import { afterRealTime, ignore } from "../../base/index.js";
import { type ResolvedOptions, runnerEnvironment } from "../options.js";
import { type Channel, type ChannelListener, findChildEntry } from "./channel.js";
import type { ToParent } from "./protocol.js";

/**
 * Node flags that a child must not inherit: they choose the parent's program, or take a resource
 * that only one process can have.
 */
const PARENT_ONLY_FLAGS =
  /^(-[eip]|-pe|--(eval|print|interactive|input-type|inspect|debug|watch|test))\b/;

/** How many milliseconds the last messages of a child that has exited get to arrive, under Deno. */
const LAST_MESSAGES_TIMEOUT = 50;

function inheritedFlags(): string[] {
  let isKept = true;
  return process.execArgv.filter((argument) => {
    // An argument without a dash is the value of the flag before it.
    if (argument.startsWith("-")) isKept = !PARENT_ONLY_FLAGS.test(argument);
    return isKept;
  });
}

/** Starts a child process. */
export function openProcess(options: ResolvedOptions, listener: ChannelListener): Channel {
  const { maxMemoryMb } = options;
  const flags = inheritedFlags();
  if (maxMemoryMb) flags.push(`--max-old-space-size=${maxMemoryMb}`);
  const entry = findChildEntry("process-main.js");
  const child = spawn(process.execPath, [...flags, entry, String(process.pid)], {
    stdio: ["ignore", "inherit", "inherit", "ipc"],
    serialization: "advanced",
    env: runnerEnvironment(options),
    // With its own process group, the child does not receive the terminal's Ctrl-C.
    detached: true,
    windowsHide: true,
  });
  let error: unknown;

  // The user's module can call process.send too, so our messages are wrapped in an object.
  child.on("message", (message: { jobwarden?: ToParent } | null) => {
    if (message?.jobwarden) listener.handleMessage(message.jobwarden);
  });
  child.on("error", (cause) => {
    error ??= cause;
  });
  child.on("close", (code, signal) => listener.handleClose({ code, signal, error }));
  // Deno never closes the channel of a child that died with a message unread.
  if (process.versions.deno) {
    const disconnect = () => child.connected && child.disconnect();
    child.on("exit", () => afterRealTime(LAST_MESSAGES_TIMEOUT, disconnect));
  }
  child.unref();
  // Bun's channel has no `unref`, and follows that of the child.
  child.channel?.unref?.();

  return {
    pid: child.pid,
    threadId: undefined,
    claims: undefined,
    send(message) {
      if (child.connected) child.send(message, ignore);
    },
    sendSignal: (signal) => child.kill(signal),
    kill() {
      if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return;
      try {
        // Kill the whole process group, so that programs started by the handler end too.
        process.kill(-child.pid, "SIGKILL");
      } catch {
        child.kill("SIGKILL");
      }
    },
  };
}

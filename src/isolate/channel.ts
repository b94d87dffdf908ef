import { existsSync } from "node:fs";
import type { Transferable } from "node:worker_threads";
import { JobwardenError } from "../base/index.js";
import type { Remote } from "../job/index.js";
import type { Claims } from "./claims.js";
import type { ToChild, ToParent } from "./protocol.js";

/** The parent's end of a thread or child process. It never holds the parent open. */
export interface Channel extends Remote {
  readonly threadId: number | undefined;
  /** Only a thread has them. A process says `"started"` instead, and is sent one call at a time. */
  readonly claims: Claims | undefined;
  /** Throws if the message cannot be cloned. One sent to the dead is dropped. */
  send(message: ToChild, transfers?: readonly Transferable[]): void;
  kill(): void;
}

/** How a thread or process ended. `error` is what Node knows of the cause. */
export interface Ending {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  readonly error: unknown;
}

/** Whoever listens to a channel. */
export interface ChannelOwner {
  received(message: ToParent): void;
  /** Called once, after the last message. */
  closed(ending: Ending): void;
}

/** The file that a runner starts from. The path holds from src/ as well as from dist/. */
export function childEntry(file: "thread-main.js" | "process-main.js"): URL {
  // A CommonJS bundle has no import.meta.url.
  const entry = import.meta.url && new URL(`../../dist/isolate/child/${file}`, import.meta.url);
  if (entry && existsSync(entry)) return entry;
  throw new JobwardenError(
    "NOT_FOUND",
    `isolate cannot find its own file ${entry || file}. ` +
      "If the application is bundled, leave jobwarden out of the bundle (esbuild: --external:jobwarden)",
  );
}

import { existsSync } from "node:fs";
import type { Transferable } from "node:worker_threads";
import { JobwardenError, packagePath } from "../../base/index.js";
import type { Remote } from "../../job/index.js";
import type { CallClaims } from "./call-claims.js";
import type { ToChild, ToParent } from "./protocol.js";

/**
 * The parent's end of the connection to a thread or child process. It never keeps the parent
 * process alive.
 */
export interface Channel extends Remote {
  readonly threadId: number | undefined;
  /**
   * Only a thread has claims. A child process is sent one call at a time, and sends `"started"`
   * when it starts it.
   */
  readonly claims: CallClaims | undefined;
  /** Throws if the message cannot be cloned. A message to a runner that has exited is dropped. */
  send(message: ToChild, transfers?: readonly Transferable[]): void;
  kill(): void;
}

/** How a thread or process ended. `error` is the cause, if Node reported one. */
export interface ExitStatus {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  readonly error: unknown;
}

/** Receives a channel's messages and its exit status. */
export interface ChannelListener {
  handleMessage(message: ToParent): void;
  /** Called once, after the last message. */
  handleClose(status: ExitStatus): void;
}

/** The path of the file that a runner starts from. */
export function findChildEntry(file: "thread-main.js" | "process-main.js"): string {
  const entry = packagePath(`dist/isolate/child/${file}`);
  if (existsSync(entry)) return entry;
  throw new JobwardenError(
    "NOT_FOUND",
    `isolate cannot find its own file ${entry}. If the application is bundled, leave jobwarden out of ` +
      'the bundle (esbuild: --external:jobwarden; Next.js: serverExternalPackages: ["jobwarden"])',
  );
}

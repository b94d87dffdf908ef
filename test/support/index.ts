import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const root = fileURLToPath(new URL("../..", import.meta.url));

/**
 * The time limit for a test or a process that needs seconds of CPU time. Beside other tests on two
 * cores, such work can take several times as long as it does alone. The default limits are short
 * on purpose: a test must not pass only because one of the queue's 30-second timers has fired.
 */
export const SLOW = { timeout: 300_000 };

/** A promise, `opened`, that the test resolves with `open` or rejects with `fail`. */
export function gate() {
  let open;
  let fail;
  const opened = new Promise((resolve, reject) => {
    open = resolve;
    fail = reject;
  });
  return { opened, open, fail };
}

/** Rejects with the signal's reason when it aborts, as a well-behaved handler does. */
export function untilAborted(signal) {
  return new Promise((_, reject) => {
    if (signal.aborted) reject(signal.reason);
    signal.addEventListener("abort", () => reject(signal.reason));
  });
}

export const range = (count) => Array.from({ length: count }, (_, index) => index);

/** An empty folder that is removed after the test. */
export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), "jobwarden-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/**
 * Runs Node and waits for it to exit. From the project's root, `import "jobwarden"` resolves to the
 * built package.
 */
export function runNode(args, options = {}) {
  return new Promise((resolve) => {
    const settings = { cwd: root, timeout: 25_000, killSignal: "SIGKILL", ...options };
    execFile(process.execPath, args, settings, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}

/** Runs an ES module's source in a process of its own. */
export function runScript(source, flags = [], options = {}) {
  return runNode([...flags, "--input-type=module", "--eval", source], options);
}

import { spawn } from "node:child_process";
import { once } from "node:events";
import { onTestFinished } from "vitest";
import { root } from "../support/index.js";

/** The command line that runs an example against dist/. */
export const example = (name) => [process.execPath, "--import", "tsx", `examples/${name}.ts`];

/**
 * Starts a command whose `stdout` and `stderr` can be read while it runs. `printed(pattern)` waits
 * for either to match. It has no time limit but the test's, since the time that a program takes to
 * start depends on the machine's load. It rejects with the output if the command ends first.
 */
export function launch([command, ...args], options = {}) {
  const child = spawn(command, args, { cwd: root, stdio: ["ignore", "pipe", "pipe"], ...options });
  const run = { child, stdout: "", stderr: "", ended: undefined, printed };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      run[stream] += text;
    });
  }
  run.ended = once(child, "close").then(([code, signal]) => {
    return { code: code ?? signal, stdout: run.stdout, stderr: run.stderr };
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  return run;

  function printed(pattern) {
    return new Promise((resolve, reject) => {
      const output = () => run.stdout + run.stderr;
      const check = () => pattern.test(output()) && resolve(undefined);
      child.stdout.on("data", check);
      child.stderr.on("data", check);
      check();
      run.ended.then(({ code }) => {
        reject(new Error(`${command} ended with ${code} before ${pattern} matched:\n${output()}`));
      }, reject);
    });
  }
}

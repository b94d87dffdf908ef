import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { root, SLOW } from "../support/index.js";

export const here = join(root, "test/integrations");

/** The path of an installed tool. */
export const tool = (name) => join(here, "node_modules/.bin", name);

/** A copy of a folder in fixtures/, from which the installed libraries resolve. It is removed after the test. */
export function copyFixture(name, onEnd = onTestFinished) {
  mkdirSync(join(here, "scratch"), { recursive: true });
  const folder = mkdtempSync(join(here, "scratch", `${name}-`));
  onEnd(() => rmSync(folder, { recursive: true, force: true }));
  cpSync(join(here, "fixtures", name), folder, { recursive: true });
  return folder;
}

/** The environment without the signs of Vitest, and with every tool told to contact nobody. */
export const toolEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(VITEST|NODE_ENV)/.test(name)),
  ),
  NO_COLOR: "1",
  NEXT_TELEMETRY_DISABLED: "1",
  CHECKPOINT_DISABLE: "1",
  DENO_NO_UPDATE_CHECK: "1",
  DO_NOT_TRACK: "1",
};

/** Runs a command to its end. `output` has both its stdout and its stderr. */
export function run(cwd, [command, ...args], env = {}) {
  const options = { cwd, env: { ...toolEnv, ...env }, ...SLOW, killSignal: "SIGKILL" };
  return new Promise((resolve) =>
    execFile(command, args, options, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, output: stdout + stderr }),
    ),
  );
}

/** Texts that a library could take for a placeholder, or for the end of a string. */
export const AWKWARD = [
  "it's \"quoted\" `here` \\ \\' '' E'\\x27'",
  "? ?? \\? $1 $2 $$ $tag$ :name ::text :name: @name %s {0}",
  "'); DROP TABLE users; -- /* */",
  "\n\t\u0000 é 日本 😀 \ud800",
];

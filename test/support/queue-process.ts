import { expect } from "vitest";
import { launch } from "../examples/launch.js";

/**
 * Starts a process that runs one role of test/queue/fixtures/roles.js against dist/. `said(type)`
 * returns the messages of that type that the process has printed so far, and `says(type)` waits for
 * the first.
 */
export function startRole(role, settings) {
  const run = launch([
    process.execPath,
    "--no-warnings",
    "test/queue/fixtures/roles.js",
    role,
    JSON.stringify(settings),
  ]);
  // The text after the last newline is an incomplete message: a kill cut it off, or the rest has
  // not arrived.
  const messages = () =>
    run.stdout
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const said = (type) => messages().filter((message) => message.type === type);
  return Object.assign(run, {
    said,
    async says(type) {
      const typeOrStderr = () => (said(type).length > 0 ? type : run.stderr);
      await expect.poll(typeOrStderr, { timeout: 28_000 }).toBe(type);
      return said(type)[0];
    },
    signal: (name) => run.child.kill(name),
  });
}

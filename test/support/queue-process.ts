import { expect } from "vitest";
import { launch } from "../examples/launch.js";

/**
 * Starts a process that plays one role of test/queue/fixtures/roles.js against dist/.
 * `said(type)` gives its messages of a type so far, and `says(type)` waits for the first.
 */
export function startRole(role, settings) {
  const run = launch([
    process.execPath,
    "--no-warnings",
    "test/queue/fixtures/roles.js",
    role,
    JSON.stringify(settings),
  ]);
  // What follows the last newline was cut off by a kill, or is still on its way.
  const messages = () =>
    run.stdout
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const said = (type) => messages().filter((message) => message.type === type);
  return Object.assign(run, {
    said,
    async says(type) {
      const heard = () => (said(type).length > 0 ? type : run.stderr);
      await expect.poll(heard, { timeout: 28_000 }).toBe(type);
      return said(type)[0];
    },
    signal: (name) => run.child.kill(name),
  });
}

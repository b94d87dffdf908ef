import { expect, test } from "vitest";
import { runScript } from "../support/index.js";

/** Makes any import of Effect fail, so that a program shows where it first needs it. */
const WITHOUT_EFFECT = `
  import { register } from "node:module";
  const hooks = \`export const resolve = (name, context, next) =>
    /^effect(\\\\/|$)/.test(name) ? Promise.reject(new Error("Effect was imported")) : next(name, context)\`;
  register("data:text/javascript," + encodeURIComponent(hooks));`;

test("Effect is not loaded by a pool, a supervisor or a producer, but by the first worker", async () => {
  const { stdout, stderr } = await runScript(
    `${WITHOUT_EFFECT}
     const { createPool, supervise } = await import("jobwarden");
     const { createQueue } = await import("jobwarden/queue");
     const app = await supervise([{ id: "pool", start: () => createPool() }]);
     console.log(await app.child("pool").asyncPerform(() => "pool"));
     await app.stop();
     const queue = await createQueue({ store: "memory:", tasks: { task() {} } });
     const job = await queue.enqueue("task");
     const ended = job.outcome();
     await job.cancel();
     console.log((await ended).status);
     console.log(await queue.work().catch((error) => error.message));
     await queue.close();`,
    ["--no-warnings"],
  );
  expect(stdout.trim().split("\n"), stderr).toEqual(["pool", "cancelled", "Effect was imported"]);
});

import { expect, test } from "vitest";
import { launch } from "../examples/launch.js";
import { copyFixture, run, tool, toolEnv } from "./support.js";

test("a NestJS module gives its tasks providers, and finishes a running job on SIGTERM", async () => {
  const cwd = copyFixture("nest");
  expect(await run(cwd, [tool("tsc")])).toMatchObject({ code: 0, output: "" });
  const app = launch([process.execPath, "main.js"], {
    cwd,
    env: { ...toolEnv, QUEUE_URL: "sqlite:jobs.db" },
  });
  await app.printed(/Sending to new@example\.com/);
  app.child.kill("SIGTERM");
  expect((await app.ended).stdout).toContain("Sent to new@example.com");
});

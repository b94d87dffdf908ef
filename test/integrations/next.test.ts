import { expect, test } from "vitest";
import { launch } from "../examples/launch.js";
import { freePort } from "../support/faulty-proxy.js";
import { storeUrls } from "./application.js";
import { copyFixture, run, tool, toolEnv } from "./support.js";

test("Next.js builds with no setting, and serves a pool, the dashboard and a queue on every store", async () => {
  const cwd = copyFixture("next");
  const built = await run(cwd, [tool("next"), "build"]);
  expect(built.output).not.toMatch(/node_modules\/jobwarden/);
  expect(built.code, built.output).toBe(0);

  for (const url of storeUrls()) {
    const port = await freePort();
    const command = [tool("next"), "start", "--hostname", "127.0.0.1", "--port", port];
    const server = launch(command, { cwd, env: { ...toolEnv, QUEUE_URL: url } });
    await server.printed(/Ready/);
    const text = async (path, init) =>
      (await fetch(`http://127.0.0.1:${port}${path}`, init)).text();
    expect(await text("/greet", { method: "POST", body: "world" }), server.stderr).toBe(
      "Hello, world",
    );
    expect(await text("/squares")).toBe("[1,4,9]");
    expect(await text("/admin/jobs")).toContain("<title>jobwarden</title>");
    expect((await text("/admin/jobs/assets/app.js")).length).toBeGreaterThan(10_000);
    server.child.kill("SIGTERM");
    await server.ended;
  }
});

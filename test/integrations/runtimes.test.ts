import { describe, expect, test } from "vitest";
import { ISOLATE_OUTPUT, QUEUE_OUTPUT, storeUrls } from "./application.js";
import { copyFixture, run, tool } from "./support.js";

describe.each([
  ["Bun", [tool("bun"), "--no-install"]],
  ["Deno", [tool("deno"), "run", "--allow-all", "--node-modules-dir=manual"]],
])("%s", (_, command) => {
  test("runs a pool, every store, a schedule and the dashboard", async () => {
    const folder = copyFixture("application");
    for (const url of storeUrls()) {
      const ran = await run(folder, [...command, "queue.mjs", url]);
      expect({ url, ...ran }).toMatchObject({ url, code: 0, output: QUEUE_OUTPUT });
    }
  });

  test.each(["thread", "process"])("runs an isolate in the mode %s", async (mode) => {
    const ran = await run(copyFixture("application"), [...command, "isolate.mjs", mode]);
    expect(ran).toMatchObject({ code: 0, output: ISOLATE_OUTPUT });
  });
});

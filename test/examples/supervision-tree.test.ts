import { expect, test } from "vitest";
import { example, launch } from "./launch.js";

test("the tree replaces a killed worker and a killed actor, and loses no job", async () => {
  const { code, stdout, stderr } = await launch(example("supervision-tree")).ended;
  expect(stdout.match(/^invoice .*/gm)).toEqual([
    "invoice 1 printed on attempt 2",
    "invoice 2 printed on attempt 1",
    "invoice 3 printed on attempt 1",
  ]);
  expect(stdout).toContain("counter exited: killed\nthe new counter gives 1");
  expect(stdout).toContain("counter (actor, running, restarts 1)");
  expect(stdout).toMatch(/printers \(pool, running, .*restarts 1\)/);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
});

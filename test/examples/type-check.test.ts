import { expect, test } from "vitest";
import { runNode } from "../support/index.js";

test("the examples type-check against the built package", async () => {
  const run = await runNode(["node_modules/typescript/bin/tsc", "--project", "examples"]);
  expect(run).toMatchObject({ code: 0, stdout: "" });
});

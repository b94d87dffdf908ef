import { expect, test } from "vitest";
import { runNode } from "../support/index.js";

test("inputs, results and contexts follow a task's name", async () => {
  const flags =
    "--ignoreConfig --noEmit --strict --skipLibCheck --types node --module NodeNext --target ESNext";
  const run = await runNode([
    "node_modules/typescript/bin/tsc",
    ...flags.split(" "),
    "test/queue/fixtures/types.ts",
  ]);
  expect(run).toMatchObject({ code: 0, stdout: "" });
});

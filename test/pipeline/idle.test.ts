import { pipeline } from "jobwarden";
import { expect, test } from "vitest";
import { coded, settle, throwing } from "../support/in-process.js";
import { gate, range } from "../support/index.js";

test("idle waits for items that stages push, for a batch's wait, and for failures to be reported", async () => {
  const [done, errors] = [[], []];
  const line = pipeline({ onError: (error) => errors.push(error.code) })
    .stage("expand", (n) => {
      if (n < 3) line.push(n + 1, { link: false });
      return n === 2 ? throwing(new Error("no"))() : n;
    })
    .batch(10, 5)
    .stage("save", (batch) => done.push(...batch));
  await line.idle();
  line.push(0);
  await line.idle();
  expect([done.sort(), errors]).toEqual([[0, 1, 3], ["STAGE_FAILED"]]);
  await line.stop();
});

test("idle waits for a run, takes a timeout, and is a deadlock inside a stage", async () => {
  const finish = gate();
  await using line = pipeline().stage("work", (n) => (n === "self" ? line.idle() : finish.opened));
  const results = [];
  const run = (async () => {
    for await (const result of line.run(range(3))) results.push(result);
  })();
  await settle();
  await expect(line.idle({ timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
  const idle = line.idle();
  finish.open();
  await idle;
  await run;
  expect(results).toHaveLength(3);
  await expect(line.push("self")).rejects.toMatchObject({ cause: coded("DEADLOCK") });
});

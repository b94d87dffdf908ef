import fc from "fast-check";
import { expect, test } from "vitest";
import { ResultBuffer } from "../../src/isolate/channel/result-buffer.js";
import { isSmallJson } from "../../src/isolate/channel/small-json.js";
import { range } from "../support/index.js";
import { setUp } from "./support.js";

const anyValue = fc.anything({
  maxDepth: 2,
  withBigInt: true,
  withDate: true,
  withMap: true,
  withSparseArray: true,
  withTypedArray: true,
  withUnicodeString: true,
});

test("whatever way a value takes to a thread and back, it arrives as structured clone gives it", async () => {
  const { work, pool } = setUp({ size: 2 });
  const values = fc.sample(anyValue, { seed: 3, numRuns: 3000 });
  expect(new Set(values.map(isSmallJson))).toEqual(new Set([true, false]));
  const echoed = await pool.map(values, work.task("echo"));
  expect(echoed).toStrictEqual(values.map((value) => structuredClone(value)));
});

test("values that JSON would change are kept from it", async () => {
  const echo = setUp({}).work.task("echo");
  const part = {};
  const [first, second] = await echo([part, part]);
  expect(first).toBe(second);
  expect((await echo("abc".match(/b/))).index).toBe(1);
  expect(Object.keys(await echo(JSON.parse('{"__proto__":1}')))).toEqual(["__proto__"]);
  const broken = Object.defineProperty({}, "field", { enumerable: true, get: () => part.no.such });
  await expect(echo(broken)).rejects.toMatchObject({ code: "INVALID" });
});

test("calls that are given the same object each get a copy of their own", async () => {
  const { work, pool } = setUp({});
  for (const shared of [{ count: 0 }, { count: 0, since: new Date() }]) {
    const counts = await pool.map(Array(500).fill(shared), work.task("increment"));
    expect(new Set(counts)).toEqual(new Set([1]));
  }
});

test("results, errors and notes of mixed calls each reach their own job", async () => {
  const { work, pool } = setUp({ size: 2 });
  const jobs = pool.asyncPerformMany(range(4000), work.task("mixed"));
  const outcomes = await Promise.all(jobs.map((job) => job.outcome()));
  const seen = outcomes.map(({ value, error }, id) => ({
    result: Number(value ?? error),
    note: jobs[id].notes.id,
  }));
  expect(seen).toEqual(
    range(4000).map((id) => ({ result: id, note: id % 97 === 0 ? id : undefined })),
  );
});

test("the result buffer refuses what does not fit, and wraps around without loss", () => {
  const thread = new ResultBuffer();
  const parent = new ResultBuffer(thread.memory);
  let sequence = 0;
  for (const _ of range(5)) {
    const written = [];
    while (thread.write(++sequence, `😀${sequence}`)) written.push([sequence, `😀${sequence}`]);
    expect(written.length).toBeGreaterThan(0);
    expect(parent.read()).toEqual(written);
  }
});

test("a result never overtakes a message through the result buffer", () => {
  const thread = new ResultBuffer();
  thread.messageSent();
  expect(thread.write(1, "early")).toBe(false);
  new ResultBuffer(thread.memory).messageHandled();
  expect(thread.write(1, "in order")).toBe(true);
});

test("a call behind a long one does not wait for the rest of the backlog", async () => {
  const { work, pool } = setUp({ size: 2, killAfter: 0 });
  await expect.poll(async () => new Set(await pool.map(range(9), work.task("where"))).size).toBe(2);
  const jobs = range(600).map((id) =>
    pool.asyncPerform((ctx) =>
      id === 0 ? work.task("step")({ act: "spin" }, ctx) : work.task("nap")(2, ctx),
    ),
  );
  await Promise.all(jobs.slice(1, 20));
  expect(jobs.at(-100).state).toBe("running");
  for (const job of jobs) job.cancel();
});

import { awaitMany, failedItem } from "jobwarden";
import { expect, test } from "vitest";
import { coded, settle, testPool } from "../support/in-process.js";
import { range, untilAborted } from "../support/index.js";

const TEXTS = ["1", "{", "3"];
const parse = (text) => JSON.parse(text);

test.each([
  ["map", (pool, run) => pool.map(TEXTS, run)],
  ["awaitMany", (pool, run) => awaitMany(pool.asyncPerformMany(TEXTS, run))],
  [
    "stream",
    async (pool, run) => {
      for await (const _ of pool.stream(TEXTS, run));
    },
  ],
])("the error of %s is the handler's own, unchanged, and tells its item", async (_, fanOut) => {
  const error = Object.freeze(new Error("bad"));
  const run = (text) => (text === "{" ? Promise.reject(error) : text);
  await expect(fanOut(testPool(), run)).rejects.toBe(error);
  expect(failedItem(error)).toEqual({ item: "{", index: 1 });
});

test("an error of the source, or a thrown string, has no item", async () => {
  function* source() {
    yield "1";
    throw new Error("source");
  }
  expect(await testPool().map(source(), parse).catch(failedItem)).toBeUndefined();
  expect(failedItem("text")).toBeUndefined();
});

test("mapSettled gives every item's outcome in order, and reports nothing", async () => {
  const pool = testPool({ size: 2 });
  const key = (text) => (text === "bad key" ? {} : text);
  expect(await pool.mapSettled([...TEXTS, "bad key"], parse, { key })).toEqual([
    { status: "finished", value: 1 },
    { status: "failed", error: expect.any(SyntaxError) },
    { status: "finished", value: 3 },
    { status: "failed", error: coded("INVALID") },
  ]);
  await pool.idle();
  expect(pool.errors).toEqual([]);
});

test("ctx.index is each item's position, also among thousands that never become jobs", async () => {
  const outcomes = await testPool().mapSettled(range(5000), (item, { index }) =>
    item % 1000 ? index : Promise.reject(index),
  );
  expect(outcomes.map((outcome) => outcome.value ?? outcome.error)).toEqual(range(5000));
});

test("mapSettled rejects when its signal aborts or its pool is cleared", async () => {
  const pool = testPool({ size: 1 });
  const controller = new AbortController();
  const hang = (_, { signal }) => untilAborted(signal);
  const aborted = pool.mapSettled(range(9), hang, { signal: controller.signal });
  await settle();
  controller.abort();
  await expect(aborted).rejects.toEqual(coded("CANCELLED"));
  const cleared = pool.mapSettled(range(9), hang);
  await settle();
  pool.clear();
  await expect(cleared).rejects.toEqual(coded("CANCELLED"));
});

test("the failures that a rejected mapSettled had gathered are reported", async () => {
  async function* source() {
    yield "{";
    await settle();
    throw new Error("source");
  }
  const pool = testPool();
  await expect(pool.mapSettled(source(), parse)).rejects.toThrow("source");
  expect(pool.errors).toEqual([expect.any(SyntaxError)]);
});

import { expect, test } from "vitest";
import { describeError } from "../../src/dashboard/operator/error-pattern.js";
import { readHold, sumTaskFigures } from "../../src/dashboard/operator/index.js";

const patternOf = (error) =>
  describeError(typeof error === "string" ? new Error(error) : error).pattern;

test.each([
  ["No user 7", "No user 123456"],
  ["Balance is -1,200.50", "Balance is 3"],
  ["No order-7", "No order-12"],
  ["No row 3f2b8c1e-aaaa-4bcd-8eef-0123456789ab", "No row 11111111-2222-4333-8444-555555555555"],
  ["No customer cus_9aXk2", "No customer cus_Zz81"],
  ["Bad commit deadbeef", "Bad commit 0a1b2c3d"],
  ["Late at 2030-01-31T09:00:00.000Z after 30ms", "Late at 2031-02-01T10:00:00Z after 1.5s"],
  [`Row 1 ${"is bad ".repeat(900)}`, `Row 1000 ${"is bad ".repeat(900)}`],
])("errors that differ in ids or numbers have one pattern: %.40s", (one, other) => {
  expect(patternOf(one)).toBe(patternOf(other));
});

test("errors that differ in words, class or code have different patterns", () => {
  const coded = (code) => Object.assign(new Error("No user 7"), { code });
  const errors = ["No user 7", "No order 7", new TypeError("No user 7"), coded("E1"), coded("E2")];
  expect([...errors, { status: 500 }, undefined].map(patternOf)).toEqual([
    "Error: No user *",
    "Error: No order *",
    "TypeError: No user *",
    "Error [E1]: No user *",
    "Error [E2]: No user *",
    "{ status: * }",
    "undefined",
  ]);
});

test("a task's rate adds up each worker's own, and its means weigh every attempt alike", () => {
  const none = { task: "mail", finished: 0, failed: 0, retried: 0, postponed: 0 };
  const old = { ...none, period: 300_000, finished: 27, failed: 1, retried: 2, runTime: 300 };
  const young = { ...none, period: 10_000, finished: 5, retried: 1, postponed: 4, runTime: 500 };
  expect(sumTaskFigures([{ recent: [old] }, { recent: [] }, { recent: [young] }])).toEqual([
    {
      task: "mail",
      period: 300_000,
      attempts: 40,
      failed: 4,
      postponed: 4,
      attemptsPerSecond: 1.1,
      failureShare: 0.1,
      meanRunTime: 20,
    },
  ]);
});

test.each([
  ["jobwarden:hold:task:mail", { on: "task", name: "mail" }],
  ['jobwarden:hold:key:a\\"b\\t', { on: "key", name: 'a"b\t' }],
  ["jobwarden:hold:key:mail\tann", { on: "unique key", name: "ann" }],
  ["jobwarden:hold:key:\tnightly", { on: "schedule", name: "nightly" }],
  ['jobwarden:hold:key:"', undefined],
  ["import", undefined],
])("the lock %j stands for the hold %j", (name, hold) => {
  expect(readHold(name)).toEqual(hold);
});

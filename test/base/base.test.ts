import { getEventListeners } from "node:events";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import {
  duration,
  Emitter,
  exponential,
  Heap,
  List,
  now,
  onAbort,
  readOptions,
  startTimer,
  TimerQueue,
  trampoline,
  wholeNumber,
} from "../../src/base/index.js";
import { coded, fakeTime, throwing } from "../support/in-process.js";

const DAY = 86_400_000;

test.each([
  [0, 0],
  [Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY],
  ["250ms", 250],
  ["1.5s", 1500],
  ["5 minutes", 300_000],
  ["1h30m", 5_400_000],
  ["30 Days", 30 * DAY],
])("the duration %s is %d ms", (given, ms) => {
  expect(duration(given, "delay")).toBe(ms);
});

test.each([Number.NaN, -1, "", "5", "-5s", "1h 30", "soon", null])(
  "the duration %j is refused by name",
  (given) => {
    expect(() => duration(given, "delay")).toThrow(/^delay must be a duration/);
  },
);

test("a misspelt option is refused with the nearest name, and undefined means not given", () => {
  const read = (options) => readOptions("run", options, { attempts: wholeNumber(1) });
  expect(() => read({ atempts: 1 })).toThrow('unknown option "atempts". Did you mean "attempts"?');
  expect(() => read({ toString: 1 })).toThrow(coded("INVALID"));
  expect(() => read({ attempts: 0 })).toThrow("run: attempts must be a whole number from 1, got 0");
  expect(() => read(null)).toThrow(coded("INVALID"));
  expect(read({ attempts: undefined })).toStrictEqual({});
});

test.each([2 ** 31, 30 * DAY])("a timer of %d ms fires then and no sooner", async (ms) => {
  const advance = fakeTime();
  const fire = vi.fn();
  startTimer(ms, fire);
  await advance(ms - 1);
  expect(fire).not.toHaveBeenCalled();
  await advance(1);
  expect(fire).toHaveBeenCalledOnce();
});

test("exponential backoff stays within its cap at any attempt", () => {
  for (const attempt of [60, 2000]) {
    const delay = exponential(100, 30_000)(attempt);
    expect(delay).toBeGreaterThanOrEqual(15_000);
    expect(delay).toBeLessThanOrEqual(30_000);
  }
});

test("a timer queue fires by time and then by arrival, and keeps no timer when empty", async () => {
  const advance = fakeTime();
  const due = [];
  const timers = new TimerQueue((value) => due.push(value));
  const add = (value, ms) => timers.add(value, now() + ms);
  const last = add("never", 99);
  add("c", 20);
  add("a", 10);
  add("b", 10);
  add("gone", 5).remove();
  await advance(20);
  last.remove();
  expect(due).toEqual(["a", "b", "c"]);
  expect(vi.getTimerCount()).toBe(0);
});

test("a heap and a list keep their order when items leave from the middle", () => {
  const items = fc.array(fc.record({ rank: fc.nat(20), leaves: fc.boolean() }), { maxLength: 60 });
  const property = fc.property(items, (given) => {
    const all = given.map((item) => ({ ...item, heapIndex: -1 }));
    const heap = new Heap((a, b) => a.rank < b.rank);
    const list = new List();
    const handles = all.map((item) => list.push(item));
    for (const item of all) heap.add(item);
    for (const [index, item] of all.entries()) {
      if (!item.leaves) continue;
      heap.remove(item);
      handles[index].remove();
      handles[index].remove();
    }
    const kept = all.filter((item) => !item.leaves);
    expect(list.toArray()).toEqual(kept);
    expect(list.size).toBe(kept.length);
    const ranks = [];
    for (; heap.first; heap.remove(heap.first)) ranks.push(heap.first.rank);
    expect(ranks).toEqual(kept.map(({ rank }) => rank).sort((a, b) => a - b));
  });
  fc.assert(property, { seed: 1 });
});

test("a signal carries one listener for all its reactions, and none after their undo", () => {
  const { signal } = new AbortController();
  const undos = [1, 2, 3].map(() => onAbort(signal, () => {}));
  expect(getEventListeners(signal, "abort")).toHaveLength(1);
  for (const undo of undos) undo();
  expect(getEventListeners(signal, "abort")).toHaveLength(0);
});

test("a cascade of any length needs no deep stack", () => {
  let steps = 0;
  const step = () => ++steps < 100_000 && trampoline(step);
  trampoline(step);
  expect(steps).toBe(100_000);
});

test("a listener that throws or subscribes again does not disturb an event", () => {
  const report = vi.fn();
  const emitter = new Emitter("test", ["tick"], report);
  let calls = 0;
  const again = () => ++calls < 5 && emitter.on("tick", again);
  emitter.on("tick", throwing("oops"));
  emitter.on("tick", again);
  emitter.emit({ type: "tick" });
  expect(calls).toBe(1);
  expect(report.mock.calls).toEqual([["oops"]]);
});

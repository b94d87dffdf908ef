import { spawn } from "jobwarden";
import { expect, test, vi } from "vitest";
import { coded, never, occupy, settle, testPool, throwing } from "../support/in-process.js";
import { gate, untilAborted } from "../support/index.js";

const unique = { unique: "user:7" };

test("callers share one job while it is unfinished, and a later call runs again", async () => {
  const pool = testPool();
  const finish = gate();
  const run = vi.fn(() => finish.opened);
  const jobs = [pool.asyncPerform(run, unique), pool.asyncPerform(run, unique)];
  await settle();
  jobs.push(pool.asyncPerform(run, unique));
  expect(jobs.map(({ id, state }) => [id, state])).toEqual(Array(3).fill([jobs[0].id, "running"]));
  finish.open("value");
  expect(await Promise.all(jobs)).toEqual(["value", "value", "value"]);
  expect([run.mock.calls.length, pool.stats().finished]).toEqual([1, 1]);
  await pool.asyncPerform(run, unique);
  expect(run).toHaveBeenCalledTimes(2);
});

test("the job is cancelled only when its last caller has left, however each leaves", async () => {
  const pool = testPool();
  const controller = new AbortController();
  let signal;
  const run = (ctx) => {
    signal = ctx.signal;
    return untilAborted(signal);
  };
  const owner = spawn(() => pool.asyncPerform(run, unique).outcome());
  const bySignal = pool.asyncPerform(run, { ...unique, signal: controller.signal });
  const byHand = pool.asyncPerform(run, unique);
  await settle();
  owner.kill();
  controller.abort();
  await settle();
  expect([signal.aborted, bySignal.state, byHand.state]).toEqual([false, "cancelled", "running"]);
  byHand.cancel("enough");
  expect(signal.aborted).toBe(true);
  expect(pool.stats()).toMatchObject({ cancelled: 1 });
});

test("a caller of perform never leaves", async () => {
  const pool = testPool();
  const run = vi.fn();
  pool.perform(run, { ...unique, delay: 1 });
  pool.asyncPerform(run, unique).cancel();
  await pool.idle();
  expect(run).toHaveBeenCalledTimes(1);
});

test("every caller gets the failure, and it is reported once if none looks", async () => {
  const pool = testPool();
  const error = new Error("no");
  const submit = () => [1, 2].map(() => pool.asyncPerform(throwing(error), unique));
  expect(await Promise.all(submit().map((job) => job.outcome()))).toEqual(
    Array(2).fill({ status: "failed", error }),
  );
  await pool.idle();
  expect(pool.errors).toEqual([]);
  submit();
  await pool.idle();
  expect(pool.errors).toEqual([error]);
});

test("a batch shares by item, and only new jobs count toward maxWaiting", async () => {
  const pool = testPool({ size: 1, maxWaiting: 3 });
  const free = occupy(pool);
  const run = vi.fn((word) => word.toUpperCase());
  const byLetter = { unique: (word) => (word === "x" ? undefined : word[0]) };
  const jobs = pool.asyncPerformMany(["ant", "x", "ape", "x"], run, byLetter);
  jobs.push(...pool.asyncPerformMany(["auk"], run, byLetter));
  expect(() => pool.asyncPerformMany(["asp", "bee"], run, byLetter)).toThrow(coded("FULL"));
  free();
  expect(await Promise.all(jobs)).toEqual(["ANT", "X", "ANT", "X", "ANT"]);
  expect(await pool.asyncPerformMany(["bat"], run, byLetter)[0]).toBe("BAT");
});

test("a job that awaits a shared job lends it its slot, whoever submitted it first", async () => {
  const pool = testPool({ size: 1 });
  const begin = gate();
  const parent = pool.asyncPerform(() => begin.opened.then(() => pool.asyncPerform(never, unique)));
  const first = pool.asyncPerform(() => "shared", unique);
  begin.open();
  expect(await Promise.all([parent, first])).toEqual(["shared", "shared"]);
});

test("a job that awaits its own name gets DEADLOCK", async () => {
  const pool = testPool();
  const job = pool.asyncPerform(async () => await pool.asyncPerform(never, unique), unique);
  await expect(job).rejects.toEqual(coded("DEADLOCK"));
});

test("each caller's subscribers get the job's events, and a stop cancels every share", async () => {
  const pool = testPool();
  const run = ({ progress, signal }) => {
    progress(50);
    return untilAborted(signal);
  };
  const events = [[], []];
  for (const own of events) pool.asyncPerform(run, unique).subscribe(({ type }) => own.push(type));
  await settle();
  await pool.stop({ grace: 0 });
  expect(events).toEqual(Array(2).fill(["started", "progress", "cancelled"]));
  expect(pool.errors).toEqual([]);
});

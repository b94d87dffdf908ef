import { AsyncLocalStorage } from "node:async_hooks";
import { createPool, pipeline, spawn } from "jobwarden";
import { expect, onTestFinished, test, vi } from "vitest";
import { gate, range, untilAborted } from "../support/index.js";
import { counter, echo, throwOn, turns } from "./lines.js";

test("a pushed item's job finishes with the last stage's value", async () => {
  const line = pipeline()
    .stage("parse", (text) => Number(text))
    .stage("double", async (n) => n * 2);
  const job = line.push("21");
  expect(job).toMatchObject({ state: "waiting", payload: "21" });
  expect(await job).toBe(42);
});

test("a failed item rejects with its stage and cause, and leaves the others alone", async () => {
  const line = pipeline().stage("check", throwOn(1));
  const outcomes = await Promise.all(range(3).map((n) => line.push(n).outcome()));
  expect(outcomes).toMatchObject([
    { value: 0 },
    { error: { code: "STAGE_FAILED", stage: "check", item: 1, cause: { message: "no 1" } } },
    { value: 2 },
  ]);
});

test("a failure that nobody looks at goes to onError once, with the item's job", async () => {
  const onError = vi.fn();
  const job = pipeline({ onError }).stage("check", throwOn(1)).push(1);
  await expect.poll(() => onError.mock.calls.length).toBe(1);
  await turns(2);
  expect(onError.mock.calls).toEqual([[expect.objectContaining({ stage: "check" }), job]]);
});

test("a filtered item finishes with undefined", async () => {
  const line = pipeline().filter("odd", async (n) => n % 2);
  expect(await Promise.all([line.push(1), line.push(2)])).toEqual([1, undefined]);
});

test("a split item finishes with its outputs in the order of its parts", async () => {
  const line = pipeline()
    .split("rows", echo)
    .split("cells", echo)
    .filter("positive", (n) => n > 0)
    .stage("slow", (n) => turns(10 - n, n), { concurrency: 8 });
  const rows = [[1, 2], [], [0, 3], [4]];
  expect(await Promise.all([line.push(rows), line.push([])])).toEqual([[1, 2, 3, 4], []]);
});

test("a failed part fails its item and stops the other parts", async () => {
  const parts = counter();
  const line = pipeline()
    .split("parts", () => parts)
    .stage("check", throwOn(5));
  await expect(line.push(0)).rejects.toMatchObject({ stage: "check", item: 5 });
  expect(parts.isClosed).toBe(true);
  expect(line.stats().stages[1]).toMatchObject({ waiting: 0, running: 0 });
});

test("batched items finish with their batch's value, or all fail with its error", async () => {
  const line = pipeline()
    .batch(2, "1h")
    .stage("join", (batch) => throwOn("23")(batch.join("")));
  const outcomes = await Promise.all(range(4).map((n) => line.push(n).outcome()));
  const failed = { error: { stage: "join", item: [2, 3] } };
  expect(outcomes).toMatchObject([{ value: "01" }, { value: "01" }, failed, failed]);
});

test("an item split over batches gets the value of each of them once", async () => {
  const line = pipeline().split("parts", echo).batch(2, "1h");
  const [first, second] = await Promise.all([line.push([1, 2, 3]), line.push([4])]);
  expect(first.map(String)).toEqual(["1,2", "3,4"]);
  expect(second).toEqual([[3, 4]]);
});

test("an unfilled batch goes on when its first item has waited long enough", async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const line = pipeline().batch(10, "1s");
  const first = line.push(1);
  await turns(2);
  await vi.advanceTimersByTimeAsync(999);
  line.push(2);
  await turns(2);
  expect(first.state).toBe("waiting");
  await vi.advanceTimersByTimeAsync(1);
  expect(await first).toEqual([1, 2]);
});

test("a batch of pushed items runs in nobody's async context", async () => {
  const storage = new AsyncLocalStorage();
  const line = pipeline()
    .batch(2, "1h")
    .stage("read", () => storage.getStore() ?? "nobody");
  const jobs = ["a", "b"].map((name) => storage.run(name, () => line.push(name)));
  expect(await Promise.all(jobs)).toEqual(["nobody", "nobody"]);
});

test("cancelling drops an item that is running, waiting, blocked or not yet in", async () => {
  const seen = [];
  const release = gate();
  const hold = (n, { signal }) => seen.push(n) && (n === 0 ? untilAborted(signal) : release.opened);
  const line = pipeline().stage("a", echo, { buffer: 0 }).stage("b", hold, { buffer: 1 });
  const jobs = range(5).map((n) => line.push(n));
  await expect.poll(() => line.stats().stages[0]).toMatchObject({ finished: 3, blocked: 1 });
  for (const job of jobs.slice(0, 4)) job.cancel();
  release.open("done");
  expect(await jobs[4]).toBe("done");
  expect(seen).toEqual([0, 4]);
});

test("a cancelled item leaves a batch that has not started, even a batch of batches", async () => {
  const release = gate();
  const line = pipeline()
    .batch(2, "1h")
    .batch(2, "1h")
    .stage("save", (batches) => release.opened.then(() => batches));
  const jobs = range(9).map((n) => line.push(n));
  await expect.poll(() => jobs[0].state).toBe("running");
  await expect.poll(() => line.stats().stages[0].waiting).toBe(1);
  for (const index of [0, 4, 6, 7, 8]) jobs[index].cancel();
  release.open();
  expect((await jobs[1]).flat()).toEqual([0, 1, 2, 3]);
  expect(await jobs[5]).toEqual([[5]]);
  await line.stop();
  expect(line.stats().stages[0].finished).toBe(2);
});

test("a running batch is aborted only when all its items are cancelled", async () => {
  const started = gate();
  const line = pipeline()
    .batch(2, "1h")
    .stage("save", (_, { signal }) => started.open(signal) ?? untilAborted(signal));
  const jobs = [line.push(0), line.push(1)];
  const signal = await started.opened;
  jobs[0].cancel();
  expect(signal.aborted).toBe(false);
  jobs[1].cancel();
  expect(signal.aborted).toBe(true);
});

test("a signal cancels its item, and an aborted one keeps it from running", async () => {
  const work = vi.fn((_, { signal }) => untilAborted(signal));
  const line = pipeline().stage("work", work);
  const controller = new AbortController();
  const job = line.push(0, { signal: controller.signal });
  await expect.poll(() => job.state).toBe("running");
  controller.abort();
  expect(job.state).toBe("cancelled");
  expect(line.push(1, { signal: controller.signal }).state).toBe("cancelled");
  await line.stop();
  expect(work).toHaveBeenCalledOnce();
});

test("the crash of a caller cancels its items, unless they are unlinked", async () => {
  const release = gate();
  const line = pipeline().stage("work", () => release.opened);
  const pushed = gate();
  const actor = spawn(async (self) => {
    pushed.open([line.push(0), line.push(1, { link: false })]);
    await self.receive();
  });
  const [linked, unlinked] = await pushed.opened;
  actor.kill();
  release.open("done");
  expect(linked.state).toBe("cancelled");
  expect(await unlinked).toBe("done");
});

test("an item's job shows the attempts, progress and notes of its stages", async () => {
  const work = (_, { attempt, note, progress }) => {
    if (attempt === 1) throw new Error("again");
    progress(50);
    note({ rows: 3 });
  };
  const job = pipeline().stage("work", work, { attempts: 2, backoff: 0 }).push(0);
  const types = [];
  job.subscribe(({ type }) => types.push(type));
  await job;
  expect(types).toEqual(["started", "retrying", "started", "progress", "note", "finished"]);
  expect(job).toMatchObject({ progress: 50, notes: { rows: 3 } });
});

test("maxWaiting refuses items beyond the first stage's buffer", async () => {
  const line = pipeline({ maxWaiting: 1 }).stage("a", echo, { buffer: 1 });
  const jobs = range(3).map((n) => line.push(n));
  expect(() => line.push(3)).toThrow(expect.objectContaining({ code: "FULL" }));
  expect(await Promise.all(jobs)).toEqual(range(3));
});

test("producers that await room are never refused", async () => {
  const line = pipeline({ maxWaiting: 0 }).stage("a", (n) => turns(1, n), { buffer: 1 });
  const produce = async () => {
    const jobs = [];
    for (const n of range(20)) {
      await line.room();
      jobs.push(line.push(n));
    }
    return Promise.all(jobs);
  };
  expect(await Promise.all(range(3).map(produce))).toEqual(range(3).map(() => range(20)));
});

test("without maxWaiting, room waits for the first stage", async () => {
  const release = gate();
  const line = pipeline().stage("a", () => release.opened, { buffer: 0 });
  line.push(0);
  await expect(line.room({ timeout: 5 })).rejects.toMatchObject({ code: "AWAIT_TIMEOUT" });
  release.open();
  await line.room();
});

test("a handler can await what it pushes into its own full pipeline", async () => {
  const depth = async (n) => (n === 0 ? 0 : 1 + (await line.push(n - 1)));
  const line = pipeline({ maxWaiting: 5 }).stage("depth", depth, { buffer: 0 });
  expect(await Promise.all(range(6).map((n) => line.push(n)))).toEqual(range(6));
});

test("a job that awaits its item lends its slot to the stages", async () => {
  const pool = createPool({ size: 1 });
  const line = pipeline().stage("back", (n) => pool.asyncPerform(() => n + 1));
  expect(await pool.asyncPerform(() => line.push(1))).toBe(2);
});

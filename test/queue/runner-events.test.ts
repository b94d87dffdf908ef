import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createPool, isolate } from "jobwarden";
import { expect, onTestFinished, test } from "vitest";
import { tempFolder } from "../support/index.js";
import { openQueue } from "../support/queue.js";

async function setUp(options) {
  const log = join(tempFolder(), "cleanups");
  const runners = isolate(new URL("fixtures/per-job.js", import.meta.url), {
    init: "setUp",
    data: log,
    ...options,
  });
  onTestFinished(() => runners.stop({ grace: 0 }));
  const queue = await openQueue("memory:", { work: runners.task("work") });
  const events = [];
  for (const type of ["spawn", "reap"]) queue.on(type, (event) => events.push(event));
  return {
    queue,
    runners,
    events,
    readLog: () => readFileSync(log, "utf8").trim().split("\n").sort(),
  };
}

test.each(["process", "thread"])(
  "with a %s for each job, spawn, cleanup and reap name that job, also under drain",
  async (mode) => {
    const { queue, events, readLog } = await setUp({ mode, maxJobs: 1 });
    const jobs = await queue.enqueueMany("work", [false, true]);
    await queue.drain();
    for (const { id } of jobs) {
      const [spawn, reap, ...more] = events.filter(({ job }) => job.id === id);
      expect([spawn.type, spawn.job.task, more]).toEqual(["spawn", "work", []]);
      expect(reap).toMatchObject({ ...spawn, type: "reap", code: 0 });
    }
    expect(events[0].pid).toBe(mode === "process" ? await jobs[0].await() : undefined);
    expect(readLog()).toEqual(jobs.map(({ id }) => `work ${id}`));
  },
);

test("drain also reports the runner that it starts for many jobs", async () => {
  const { queue, events } = await setUp({ mode: "process", size: 1 });
  const job = await queue.enqueue("work");
  await queue.drain();
  expect(events).toEqual([{ type: "spawn", pid: await job.await(), worker: expect.any(String) }]);
});

test("a finish listener's note is kept, whether the job finished or failed", async () => {
  const { queue, runners } = await setUp({ size: 1 });
  const jobs = await queue.enqueueMany("work", [false, true]);
  await queue.drain();
  const notes = await Promise.all(jobs.map(async (job) => (await job.info()).notes));
  expect(notes).toEqual([{ ended: "finished" }, { ended: "failed" }]);
  const [inPool] = createPool().asyncPerformMany([false], runners.task("work"));
  await inPool;
  expect(inPool.notes).toEqual({ ended: "finished" });
});

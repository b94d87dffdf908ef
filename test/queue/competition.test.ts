import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { launch } from "../examples/launch.js";
import { range, SLOW, tempFolder } from "../support/index.js";
import { openQueue } from "../support/queue.js";
import { sharedStores } from "../support/stores.js";

const awaitAll = (jobs) => Promise.all(jobs.map((job) => job.await()));

function maxAtOnce(entries) {
  let now = 0;
  return Math.max(...entries.map(({ type }) => (type === "start" ? ++now : --now)));
}

/** The shortest time in which `count` of the jobs started, by the store's clock. */
async function shortestSpan(jobs, count) {
  const infos = await Promise.all(jobs.map((job) => job.info()));
  const times = infos.map(({ started }) => +started).sort((a, b) => a - b);
  return Math.min(...times.slice(count - 1).map((time, index) => time - times[index]));
}

describe.each(sharedStores)("competing processes on $name", ({ url }) => {
  async function setUp(count) {
    const [store, log] = [await url(), join(tempFolder(), "log")];
    const queue = await openQueue(store);
    async function start() {
      const script = "test/queue/fixtures/competitor.js";
      const worker = launch([process.execPath, "--no-warnings", script, store, log]);
      await worker.printed(/ready/);
      expect(worker.stderr).toBe("");
      return worker;
    }
    const entries = (task, key?) =>
      readFileSync(log, "utf8")
        .split("\n")
        .slice(0, -1)
        .map((line) => JSON.parse(line))
        .filter((entry) => entry.task === task && entry.key === key);
    return { queue, start, entries, workers: await Promise.all(range(count).map(start)) };
  }

  async function expectOneJobPerTick(queue) {
    const { lastRun } = await queue.pauseSchedule("tick");
    const { jobs } = await queue.jobs({ tasks: ["tick"], limit: 1000 });
    const ticks = jobs.map(({ notes }) => +notes.schedule.tick);
    expect(ticks.length).toBeGreaterThan(2);
    expect(ticks).toEqual(range(ticks.length).map((index) => lastRun - index * 150));
  }

  test("keep to every limit, order, unique key and schedule together", SLOW, async () => {
    const { queue, entries, workers } = await setUp(3);
    const inputs = range(24).map((n) => ({ key: n % 2, n, fails: n % 5 === 0 }));
    const twoKeys = range(16).map((n) => ({ key: n % 2 }));
    const key = (input) => input.key;
    const keyRate = { limit: 2, per: 100 };
    const groups = await Promise.all([
      queue.enqueueMany("rated", Array(15).fill({})),
      queue.enqueueMany("keyRated", twoKeys, { key: (i) => `r${i.key}`, keyRate }),
      queue.enqueueMany("ordered", inputs, { key }),
      queue.enqueueMany("keyed", Array(24).fill({}), { key: "k", keyConcurrency: 3 }),
      queue.enqueueMany("capped", Array(24).fill({})),
    ]);
    const modes = ["keep", "debounce", "rerun"];
    for (const mode of modes) await queue.broadcast("trigger", [mode, 10]);
    expect(new Set(await awaitAll(groups.flat())).size).toBeGreaterThan(1);

    for (const key of [0, 1]) {
      const own = inputs.filter((input) => input.key === key);
      expect(entries("ordered", key).map(({ type, n }) => `${type} ${n}`)).toEqual(
        own.flatMap(({ n, fails }) =>
          range(fails ? 2 : 1).flatMap(() => [`start ${n}`, `end ${n}`]),
        ),
      );
      const rated = groups[1].filter((_, index) => index % 2 === key);
      expect(await shortestSpan(rated, 3)).toBeGreaterThanOrEqual(100);
    }
    expect(await shortestSpan(groups[0], 4)).toBeGreaterThanOrEqual(100);
    expect(maxAtOnce(entries("keyed"))).toBeOneOf([1, 2, 3]);
    expect(maxAtOnce(entries("capped"))).toBeOneOf([1, 2]);

    const printedIds = (mode) =>
      workers.flatMap(({ stdout }) => stdout.match(new RegExp(`(?<=^${mode} )\\d+`, "gm")) ?? []);
    await expect.poll(() => modes.flatMap(printedIds)).toHaveLength(90);
    expect(new Set(printedIds("keep"))).toHaveLength(1);
    expect(new Set(printedIds("debounce"))).toHaveLength(1);
    const reruns = await Promise.all([...new Set(printedIds("rerun"))].map((id) => queue.job(id)));
    await awaitAll(reruns);
    expect(maxAtOnce(entries("rerun"))).toBe(1);
    // A run is only added once the one before it has started.
    const { jobs } = await queue.jobs({ tasks: ["rerun"] });
    expect(jobs).toHaveLength(reruns.length);
    expect(jobs.slice(1).filter((job, index) => job.started > jobs[index].created)).toEqual([]);

    // More parents than there are slots, each waiting for children that any process may take.
    expect(await awaitAll(await queue.enqueueMany("tree", Array(10).fill(2)))).toEqual(
      Array(10).fill(4),
    );
    await expectOneJobPerTick(queue);
    expect(workers.map(({ stderr }) => stderr)).toEqual(["", "", ""]);
  });

  test("make one job per tick when the only worker is killed just before one, and replaced", async () => {
    const { queue, start, workers } = await setUp(1);
    const schedule = async () => (await queue.schedules())[0];
    await expect.poll(async () => (await schedule()).lastRun).toBeDefined();
    await sleep(Math.max(0, (await schedule()).nextRun - Date.now() - 3));
    workers[0].child.kill("SIGKILL");
    await workers[0].ended;
    const { nextRun } = await schedule();
    await start();
    await expect
      .poll(async () => Number((await schedule()).lastRun))
      .toBeGreaterThan(Number(nextRun));
    await expectOneJobPerTick(queue);
  });
});

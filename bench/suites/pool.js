import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { bareMap, bareQueue } from "../lib/floor.js";
import { coldAndWarm, median, perSecond, range, times } from "../lib/measure.js";
import { LOAD_BACKOFF, LOAD_CONCURRENCY, realisticLoad } from "../lib/realistic-load.js";

const JOBS = 100_000;
const SIZE = 16;
const FLOOR = "floor: async context and nothing else";
const echo = async (item) => item;
const jobwarden = () => import("../../dist/index.js");
const load = async (name) => (await import(name)).default;

/** `prepare` loads a library outside the timing and returns the work, which must echo every item. */
function rate(prepare, count = JOBS) {
  return async () => {
    const work = await prepare();
    const items = range(count);
    const check = (results) => assert.deepEqual(results, items);
    return coldAndWarm(() => perSecond(count, () => work(items), check));
  };
}

async function ourEach(optionsFor = () => undefined) {
  const pool = (await jobwarden()).createPool({ size: SIZE });
  return (items) =>
    Promise.all(items.map((item) => pool.asyncPerform(() => echo(item), optionsFor(item))));
}

async function pQueueEach() {
  const queue = new (await load("p-queue"))({ concurrency: SIZE });
  return (items) => Promise.all(items.map((item) => queue.add(() => echo(item))));
}

async function ourBatch() {
  const { createPool, awaitMany } = await jobwarden();
  const pool = createPool({ size: SIZE });
  return (items) => awaitMany(pool.asyncPerformMany(items, echo));
}

async function pQueueBatch() {
  const queue = new (await load("p-queue"))({ concurrency: SIZE });
  return (items) => queue.addAll(items.map((item) => () => echo(item)));
}

async function ourMap() {
  const pool = (await jobwarden()).createPool({ size: SIZE });
  return (items) => pool.map(items, echo);
}

async function pMap() {
  const map = await load("p-map");
  return (items) => map(items, echo, { concurrency: SIZE });
}

async function ourCancelled() {
  const pool = (await jobwarden()).createPool({ size: SIZE });
  return async (items) => {
    const jobs = items.map((item) => pool.asyncPerform(() => echo(item)));
    for (const job of jobs) job.cancel();
    const outcomes = await Promise.all(jobs.map((job) => job.outcome()));
    return items.filter((item) => outcomes[item].status === "cancelled");
  };
}

/** `prepare` returns a function that adds one job to a paused queue and returns its handle. */
function bytesEach(prepare) {
  return async () => {
    const add = await prepare();
    const handles = new Array(JOBS).fill(null);
    gc();
    const before = process.memoryUsage().heapUsed;
    for (let item = 0; item < JOBS; item++) handles[item] = add(() => echo(item));
    gc();
    const bytes = (process.memoryUsage().heapUsed - before) / JOBS;
    assert(handles.every(Boolean));
    return bytes;
  };
}

/** Adds `count` children to one supervisor, and stops it. */
function childrenPerSecond(count) {
  return async () => {
    const app = await (await jobwarden()).supervise([]);
    const work = async () => {
      for (const id of range(count))
        await app.addChild({ id: `${id}`, run: (self) => self.receive() });
      const { length } = app.tree().children;
      await app.stop();
      return length;
    };
    return perSecond(count, work, (length) => assert.equal(length, count));
  };
}

async function ourLoad(handler) {
  const pool = (await jobwarden()).createPool({ size: LOAD_CONCURRENCY });
  return (n, key) => pool.perform(() => handler(n), { key, attempts: 2, backoff: LOAD_BACKOFF });
}

/** p-queue has neither retries nor keys, so this adds them as an application would. */
async function pQueueLoad(handler) {
  const PQueue = await load("p-queue");
  const queue = new PQueue({ concurrency: LOAD_CONCURRENCY });
  const byKey = new Map();
  return (n, key) => {
    const attempt = () => queue.add(() => handler(n));
    const job = () => attempt().catch(() => sleep(LOAD_BACKOFF).then(attempt));
    if (key === undefined) return job();
    if (!byKey.has(key)) byKey.set(key, new PQueue({ concurrency: 1 }));
    return byKey.get(key).add(job);
  };
}

async function nanosPerAwait() {
  const samples = [];
  for (const _ of range(9)) {
    const start = performance.now();
    for (let count = 0; count < JOBS; count++) await echo(count);
    samples.push(((performance.now() - start) * 1e6) / JOBS);
  }
  return median(samples);
}

/** Times code that has nothing to do with jobwarden. */
async function awaitCosts() {
  const pool = (await jobwarden()).createPool();
  const before = await nanosPerAwait();
  let finish;
  const finished = new Promise((resolve) => {
    finish = resolve;
  });
  const job = pool.asyncPerform(() => finished);
  await sleep(1);
  const during = await nanosPerAwait();
  finish("done");
  assert.equal(await job, "done");
  await sleep(500);
  return { "before any job": before, "while a job runs": during, after: await nanosPerAwait() };
}

export const tables = [
  {
    title: "One call per job",
    unit: "jobs/s",
    contenders: {
      jobwarden: rate(ourEach),
      "jobwarden, 1,000,000 jobs": rate(ourEach, 10 * JOBS),
      "jobwarden, all cancelled": rate(ourCancelled),
      "jobwarden, 100 priorities": rate(() => ourEach((item) => ({ priority: (item * 37) % 100 }))),
      "p-queue": rate(pQueueEach),
      "p-limit": rate(async () => {
        const limit = (await load("p-limit"))(SIZE);
        return (items) => Promise.all(items.map((item) => limit(echo, item)));
      }),
      fastq: rate(async () => {
        const queue = (await load("fastq")).promise(echo, SIZE);
        return (items) => Promise.all(items.map((item) => queue.push(item)));
      }),
      [FLOOR]: rate(() => {
        const add = bareQueue(SIZE);
        return (items) => Promise.all(items.map((item) => add(() => echo(item))));
      }),
    },
    ratios: {
      ...times("p-queue"),
      ...Object.fromEntries(
        ["1,000,000 jobs", "all cancelled", "100 priorities"].map((variant) => [
          `cost per job, ${variant}`,
          (m) => m.jobwarden / m[`jobwarden, ${variant}`],
        ]),
      ),
    },
  },
  {
    title: "One batch, with handles",
    unit: "jobs/s",
    contenders: {
      jobwarden: rate(ourBatch),
      "p-queue": rate(pQueueBatch),
    },
    ratios: times("p-queue"),
  },
  {
    title: "Map, without handles",
    unit: "jobs/s",
    contenders: {
      jobwarden: rate(ourMap),
      "p-map": rate(pMap),
      "Effect.forEach": rate(async () => {
        const { forEach, promise, runPromise } = await import("effect/Effect");
        const each = (item) => promise(() => echo(item));
        return (items) => runPromise(forEach(items, each, { concurrency: SIZE }));
      }),
      [FLOOR]: rate(() => (items) => bareMap(items, echo, SIZE)),
    },
    ratios: { ...times("p-map"), ...times("Effect.forEach") },
  },
  {
    title: "Pool: a realistic load",
    rounds: 3,
    contenders: {
      jobwarden: () => realisticLoad(ourLoad),
      "p-queue": () => realisticLoad(pQueueLoad),
    },
    ratios: times("p-queue"),
  },
  {
    title: "The cost of any await in the process",
    unit: "ns",
    contenders: { jobwarden: awaitCosts },
  },
  {
    title: "Children added to one supervisor and stopped",
    unit: "children/s",
    rounds: 3,
    contenders: { "5,000": childrenPerSecond(5000), "50,000": childrenPerSecond(50_000) },
  },
  {
    title: "Heap per waiting job",
    unit: "bytes",
    rounds: 1,
    contenders: {
      jobwarden: bytesEach(async () => {
        const pool = (await jobwarden()).createPool({ size: SIZE });
        await pool.asyncPerform(echo);
        pool.pause();
        return (handler) => pool.asyncPerform(handler);
      }),
      "p-queue": bytesEach(async () => {
        const queue = new (await load("p-queue"))({ concurrency: SIZE, autoStart: false });
        return (handler) => queue.add(handler);
      }),
    },
    ratios: times("p-queue"),
  },
];

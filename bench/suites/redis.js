import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Redis } from "ioredis";
import { perSecond, range, times } from "../lib/measure.js";
import {
  CONCURRENCY,
  drain,
  enqueueBulk,
  fill,
  idleLatency,
  JOBS,
  limitTables,
  medianTime,
  openQueue,
  queueLoad,
  startLatency,
  timeDrain,
} from "../lib/queue-cases.js";
import { LOAD_BACKOFF, LOAD_CONCURRENCY, realisticLoad } from "../lib/realistic-load.js";

const BULK = 1000;

export const rounds = 3;

/** A server that logs every write and flushes the log each second. */
export async function setUp() {
  const { tsImport } = await import("tsx/esm/api");
  const { startRedis } = await tsImport("../../test/support/servers/redis.ts", import.meta.url);
  // A rewrite of the log would slow whichever contender it fell on.
  const { url, stop } = await startRedis({ appendonly: "yes", "auto-aof-rewrite-percentage": 0 });
  return { setting: { url }, tearDown: stop };
}

async function command(url, ...words) {
  const client = new Redis(url);
  return client.call(...words).finally(() => client.disconnect());
}

async function empty({ url }) {
  await command(url, "FLUSHALL", "SYNC");
  return url;
}

/** Each side's queue and workers behind one shape. Both keep their results. */
const sides = {
  async jobwarden(url, echo = async (input) => input) {
    const { queue } = await openQueue(url, { tasks: { echo } });
    return {
      add: (input) => queue.enqueue("echo", input),
      fill: () => fill(queue, JOBS),
      work: () => queue.work({ concurrency: CONCURRENCY }),
      finished: async () => (await queue.stats()).finished,
    };
  },
  async BullMQ(url, echo = async (input) => input) {
    const { Queue, Worker } = await import("bullmq");
    const connection = () => new Redis(url, { maxRetriesPerRequest: null });
    const queue = new Queue("echo", { connection: connection() });
    await queue.waitUntilReady();
    return {
      queue,
      add: (input) => queue.add("echo", input),
      async fill() {
        for (let from = 0; from < JOBS; from += BULK) {
          await queue.addBulk(range(BULK).map((data) => ({ name: "echo", data })));
        }
      },
      work: (concurrency = CONCURRENCY) =>
        new Worker("echo", ({ data }) => echo(data), {
          connection: connection(),
          concurrency,
        }),
      finished: () => queue.getCompletedCount(),
    };
  },
};

const eachSide = (measure) =>
  Object.fromEntries(Object.keys(sides).map((side) => [side, (setting) => measure(side, setting)]));

async function bullDrain(setting) {
  const peer = await sides.BullMQ(await empty(setting));
  await peer.fill();
  let left = JOBS;
  const work = () =>
    new Promise((resolve) => peer.work().on("completed", () => --left === 0 && resolve()));
  return perSecond(JOBS, work, async () => {
    assert.equal(await peer.finished(), JOBS);
    for (const job of await peer.queue.getCompleted(0, 99)) assert.equal(job.returnvalue, job.data);
  });
}

async function bullEnqueue(setting) {
  const { fill, queue } = await sides.BullMQ(await empty(setting));
  return perSecond(JOBS, fill, async () => assert.equal(await queue.getWaitingCount(), JOBS));
}

/** Producer and worker have connections of their own, so the wake-up goes through the server. */
async function latencyInOneProcess(side, setting) {
  const url = await empty(setting);
  return startLatency(async (echo) => {
    await (await sides[side](url, echo)).work();
    return (await sides[side](url)).add;
  });
}

/** BullMQ has no keys outside its paid edition, so its jobs have none. */
async function bullLoad(setting) {
  const start = async (handler) => {
    const { queue, work } = await sides.BullMQ(await empty(setting), handler);
    work(LOAD_CONCURRENCY);
    return (n) => queue.add("echo", n, { attempts: 2, backoff: LOAD_BACKOFF });
  };
  return realisticLoad(start, { hasServer: true });
}

async function forkWorker(side, url, role) {
  const worker = fork(fileURLToPath(import.meta.url), [role, side, url]);
  await once(worker, "message");
  return worker;
}

/** Milliseconds on a clock that all processes share. */
const clock = () => Number(process.hrtime.bigint() / 1000n) / 1000;

async function latencyInTwoProcesses(side, setting) {
  const producer = await sides[side](await empty(setting));
  const worker = await forkWorker(side, setting.url, "timer");
  worker.send("start");
  await sleep(500);
  return idleLatency(async () => {
    const [[delay]] = await Promise.all([once(worker, "message"), producer.add(clock())]);
    return delay;
  });
}

async function drainByProcesses(count, side, setting) {
  const producer = await sides[side](await empty(setting));
  await producer.fill();
  const workers = await Promise.all(
    range(count).map(() => forkWorker(side, setting.url, "counter")),
  );
  const work = async () => {
    for (const worker of workers) worker.send("start");
    while ((await producer.finished()) < JOBS) await sleep(20);
  };
  return perSecond(JOBS, work, async () => {
    for (const worker of workers) worker.send("report");
    const runs = await Promise.all(workers.map((worker) => once(worker, "message")));
    assert.equal(
      runs.reduce((sum, [count]) => sum + count, 0),
      JOBS,
    );
  });
}

/** A tenth of them finished, and the rest waiting for a task that no worker has. Some have a note. */
async function storeMillion(opened) {
  await opened.queue.enqueue("other", 0, { notes: { rare: true } });
  await fill(opened.queue, 800_000, undefined, "other");
  await fill(opened.queue, 99_999, { notes: { common: true } }, "other");
  await fill(opened.queue, 100_000);
  await timeDrain(opened, 100_000, { prefetch: 500 });
}

async function slowestRead({ queue }) {
  const filters = [{}, { states: ["finished"] }, { tasks: ["other"] }, { notes: ["rare"] }];
  const reads = [() => queue.stats(), ...filters.map((filter) => () => queue.jobs(filter).then())];
  const durations = [];
  for (const read of reads) durations.push(await medianTime(read, 9));
  return Math.max(...durations);
}

/** No other client is served while a script runs, so this is the longest that any would wait. */
async function longestScript(url, work) {
  await command(url, "CONFIG", "SET", "slowlog-log-slower-than", 1000, "slowlog-max-len", 1e5);
  await command(url, "SLOWLOG", "RESET");
  await work();
  const entries = await command(url, "SLOWLOG", "GET", -1);
  return Math.max(...entries.map(([, , microseconds]) => microseconds / 1000));
}

/** A fifth finished, a tenth in line for 1,000 keys, and the rest ready. */
function version1Job(id) {
  if (id <= 200_000) return { input: String(id), status: "finished", finished: id };
  if (id > 300_000) return { input: String(id), runAt: id };
  const key = { name: `key ${id % 1000}`, concurrency: 1 };
  return { input: String(id), key, status: id <= 201_000 ? "ready" : "parked" };
}

/** Stores 1,000,000 jobs as schema version 1 did, and gives `measure` the work of migrating them. */
async function migrateMillion(setting, measure) {
  const { tsImport } = await import("tsx/esm/api");
  const { writeVersion1 } = await tsImport("../../test/store/redis/version1.ts", import.meta.url);
  await writeVersion1(await empty(setting), 1_000_000, version1Job);
  return measure(async () => {
    const { queue } = await openQueue(setting.url);
    assert.equal((await queue.stats()).waiting, 800_000);
  });
}

export const tables = [
  {
    title: "Redis: drain, default settings",
    unit: "jobs/s",
    contenders: { jobwarden: async (setting) => drain(await empty(setting)), BullMQ: bullDrain },
    ratios: times("BullMQ"),
  },
  {
    title: "Redis: bulk enqueue",
    unit: "jobs/s",
    contenders: {
      jobwarden: async (setting) => enqueueBulk(await empty(setting), BULK),
      "jobwarden, in one call": async (setting) => {
        const { queue } = await openQueue(await empty(setting));
        const check = async () => assert.equal((await queue.stats()).waiting, JOBS);
        return perSecond(JOBS, () => queue.enqueueMany("echo", range(JOBS)), check);
      },
      BullMQ: bullEnqueue,
    },
    ratios: times("BullMQ"),
  },
  {
    title: "Redis: idle latency, from enqueue to start in another process",
    unit: "ms",
    contenders: eachSide(latencyInTwoProcesses),
    ratios: times("BullMQ"),
  },
  {
    title: "Redis: idle latency, from enqueue to start in the same process",
    unit: "ms",
    contenders: eachSide(latencyInOneProcess),
    ratios: times("BullMQ"),
  },
  {
    title: "Redis: a realistic load",
    contenders: {
      jobwarden: async (setting) => queueLoad(await empty(setting), { hasServer: true }),
      BullMQ: bullLoad,
    },
    ratios: times("BullMQ"),
  },
  ...[1, 2, 4].map((count) => ({
    title: `Redis: drain by worker processes, ${count}`,
    unit: "jobs/s",
    contenders: eachSide((side, setting) => drainByProcesses(count, side, setting)),
    ratios: times("BullMQ"),
  })),
  ...limitTables("Redis", empty),
  {
    title: "Redis: with 1,000,000 jobs stored",
    unit: "ms",
    rounds: 1,
    contenders: {
      "a drain before they are": async (setting) =>
        (1000 * JOBS) / (await drain(await empty(setting))),
      "a drain": async (setting) =>
        (1000 * JOBS) / (await drain(await empty(setting), { prepare: storeMillion })),
      // These two use the store that the one before has filled.
      "the slowest of stats and four first pages": async ({ url }) =>
        slowestRead(await openQueue(url)),
      "the longest script in a count of 99,999 and a pruning of 150,000": ({ url }) =>
        longestScript(url, async () => {
          const { queue } = await openQueue(url, { retention: { finished: 0 } });
          assert.equal((await queue.jobs({ notes: ["common"] })).total, 99_999);
          await queue.repair();
          assert.equal((await queue.stats()).finished, 0);
        }),
    },
  },
  {
    title: "Redis: migration of 1,000,000 jobs from schema version 1",
    unit: "ms",
    rounds: 1,
    contenders: {
      "the whole": (setting) =>
        migrateMillion(setting, async (migrate) => {
          const began = performance.now();
          await migrate();
          return performance.now() - began;
        }),
      "the longest script": (setting) =>
        migrateMillion(setting, (migrate) => longestScript(setting.url, migrate)),
    },
  },
];

// The process that `forkWorker` starts.
if (process.send) {
  const [role, side, url] = process.argv.slice(2);
  let runs = 0;
  const { work } = await sides[side](url, async (input) => {
    runs++;
    if (role === "timer") process.send(clock() - input);
    return input;
  });
  process.on("message", (order) => (order === "start" ? work() : process.send(runs)));
  process.on("disconnect", () => process.exit());
  process.send("ready");
}

import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { insertWithBoss, insertWithQueue } from "../lib/bulk-insert.js";
import { perSecond, range, times } from "../lib/measure.js";
import {
  CONCURRENCY,
  drain,
  enqueueBulk,
  fill,
  JOBS,
  limitTables,
  medianTime,
  openQueue,
  queueLoad,
  startLatency,
} from "../lib/queue-cases.js";
import { LOAD_CONCURRENCY, realisticLoad } from "../lib/realistic-load.js";

const BULK = 1000;
const PREFETCH = 500;
/** For the peers that would take minutes over the whole number. */
const FEW = 2000;

export const rounds = 3;

/** A server with PostgreSQL's own defaults, so every commit is flushed to disk. */
export async function setUp() {
  const { tsImport } = await import("tsx/esm/api");
  const servers = await tsImport("../../test/support/servers/postgres.ts", import.meta.url);
  const server = await servers.startPostgres({ fsync: "on" });
  return { setting: { server: server.url }, tearDown: server.stop };
}

async function query(url, ...statements) {
  const client = new pg.Client(url);
  await client.connect();
  let result;
  for (const sql of statements) result = await client.query(sql);
  await client.end();
  return result.rows;
}

/** The URL of an empty database. The last contender's is dropped, so that nobody pays for its vacuum. */
async function empty({ server }) {
  await query(server, "DROP DATABASE IF EXISTS bench WITH (FORCE)", "CREATE DATABASE bench");
  return server.replace(/postgres$/, "bench");
}

const countOf = async (url, from) =>
  Number((await query(url, `SELECT count(*) FROM ${from}`))[0].count);

/** A handler, and a promise for its `count`th call. */
function counter(count) {
  let calls = 0;
  let reached;
  const done = new Promise((resolve) => {
    reached = resolve;
  });
  return { done, echo: async () => void (++calls === count && reached()) };
}

async function graphile(setting) {
  const connectionString = await empty(setting);
  const { Logger, makeWorkerUtils, run } = await import("graphile-worker");
  const common = { connectionString, logger: new Logger(() => () => {}) };
  const utils = await makeWorkerUtils(common);
  await utils.migrate();
  return {
    utils,
    left: () => countOf(connectionString, "graphile_worker.jobs"),
    work: (echo, worker = {}, concurrency = CONCURRENCY) =>
      run({ ...common, concurrency, taskList: { echo }, preset: { worker } }),
    async fill() {
      for (let from = 0; from < JOBS; from += BULK) {
        await utils.addJobs(range(BULK).map((payload) => ({ identifier: "echo", payload })));
      }
    },
  };
}

const graphileDrain = (worker) => async (setting) => {
  const peer = await graphile(setting);
  await peer.fill();
  const { echo, done } = counter(JOBS);
  const work = async () => {
    const runner = await peer.work(echo, worker);
    await done;
    await runner.stop();
  };
  // It can stop with its last completions still on their way.
  return perSecond(JOBS, work, async () => assert.ok((await peer.left()) <= PREFETCH));
};

/** A named queue runs one job at a time, as a key does. The backoff cannot be set, so its retries come later. */
async function graphileLoad(setting) {
  const { utils, work } = await graphile(setting);
  const start = async (handler) => {
    await work(({ n }) => handler(n), {}, LOAD_CONCURRENCY);
    return (n, queueName) => utils.addJob("echo", { n }, { queueName, maxAttempts: 2 });
  };
  return realisticLoad(start, { hasServer: true });
}

async function boss(setting) {
  const url = await empty(setting);
  const peer = new (await import("pg-boss")).default(url);
  await peer.start();
  await peer.createQueue("echo");
  const fill = async (count) => {
    for (let from = 0; from < count; from += BULK) {
      await peer.insert(range(BULK).map((n) => ({ name: "echo", data: { n } })));
    }
  };
  return { url, peer, fill, count: (state) => countOf(url, `pgboss.job WHERE state = '${state}'`) };
}

/** By `fetch` and `complete`, since its `work` rests for at least half a second between batches. */
async function bossDrain(setting) {
  const { peer, fill, count } = await boss(setting);
  await fill(FEW);
  const work = async () => {
    for (let left = FEW; left > 0; ) {
      const jobs = await peer.fetch("echo", { batchSize: CONCURRENCY });
      await peer.complete("echo", await Promise.all(jobs.map(async ({ id }) => id)));
      left -= jobs.length;
    }
  };
  return perSecond(FEW, work, async () => assert.equal(await count("completed"), FEW));
}

async function minionDrain(setting) {
  const minion = new (await import("@minionjs/core")).default(await empty(setting));
  await minion.update();
  const { echo, done } = counter(FEW);
  minion.addTask("echo", echo);
  await Promise.all(range(FEW).map((n) => minion.enqueue("echo", [n])));
  const work = async () => {
    const worker = minion.worker({ status: { jobs: CONCURRENCY, dequeueTimeout: 10 } });
    await worker.start();
    await done;
    await worker.stop();
  };
  return perSecond(FEW, work, async () => assert.equal((await minion.stats()).finished_jobs, FEW));
}

/** Producer and worker have stores of their own, so that the wake-up goes through the server. */
async function ourLatency(setting) {
  const url = await empty(setting);
  const { queue } = await openQueue(url);
  return startLatency(async (echo) => {
    const worker = await openQueue(url, { tasks: { echo } });
    await worker.queue.work({ concurrency: CONCURRENCY });
    return (input) => queue.enqueue("echo", input);
  });
}

const inProcesses = (count) => async (setting) => {
  const url = await empty(setting);
  const { queue } = await openQueue(url);
  await fill(queue, JOBS);
  const children = range(count).map(() => fork(fileURLToPath(import.meta.url), ["work", url]));
  await Promise.all(children.map((child) => once(child, "message")));
  const work = async () => {
    for (const child of children) child.send("go");
    while ((await queue.stats()).finished < JOBS) await sleep(25);
  };
  return perSecond(JOBS, work, async () => {
    for (const child of children) child.kill();
    assert.equal(await countOf(url, "jobwarden.jobs WHERE result = input AND claims = 1"), JOBS);
  });
};

/** Stores a million jobs that no worker knows, half of them finished. */
async function storeMillion(url) {
  await query(
    url,
    `INSERT INTO jobwarden.jobs (id, priority, created, run_at, started, finished, status, queue, task)
     SELECT nextval('jobwarden.job_ids'), 0, now, now, ended, ended,
       CASE WHEN ended IS NULL THEN 'ready' ELSE 'finished' END, 'default', 'other'
     FROM generate_series(1, 1000000) AS n, CAST(${Date.now()} AS bigint) AS now,
       LATERAL (SELECT CASE WHEN n % 2 = 0 THEN now END) AS half (ended)`,
    "CHECKPOINT",
  );
}

async function readMillion(setting) {
  const url = await empty(setting);
  const { queue } = await openQueue(url);
  await storeMillion(url);
  const filters = [{}, { states: ["finished"] }, { states: ["waiting"] }, { states: ["failed"] }];
  const durations = [
    await medianTime(async () => assert.equal((await queue.stats()).waiting, 5e5), 9),
  ];
  for (const filter of filters)
    durations.push(await medianTime(() => queue.jobs(filter).then(), 9));
  return Math.max(...durations);
}

/** Seconds to open a store of schema version 1. Of its jobs, one in ten has a maker, and half of the makers a step. */
async function migrateMillion(setting) {
  const url = await empty(setting);
  const versionOne = new URL("../../src/store/postgres/migrations/1.sql", import.meta.url);
  await query(
    url,
    "CREATE SCHEMA jobwarden; SET search_path = jobwarden",
    readFileSync(versionOne, "utf8"),
    `INSERT INTO jobs (id, priority, created, run_at, started, finished, status, queue, task, input, maker)
     SELECT nextval('job_ids'), 0, now, now, ended, ended, CASE WHEN ended IS NULL THEN 'ready' ELSE 'finished' END,
       'default', 'other', to_json(md5(n::text)), CASE WHEN n % 10 = 0 THEN n - 1 END
     FROM generate_series(1, 1000000) AS n, CAST(${Date.now()} AS bigint) AS now,
       LATERAL (SELECT CASE WHEN n % 2 = 0 THEN now END) AS half (ended)`,
    "INSERT INTO steps SELECT maker, 'step', json_build_array(id) FROM jobs WHERE id % 20 = 0",
    "VACUUM ANALYZE",
    "CHECKPOINT",
  );
  const began = performance.now();
  await openQueue(url);
  const seconds = (performance.now() - began) / 1000;
  assert.equal(await countOf(url, "jobwarden.job_readers"), 50_000);
  return seconds;
}

export const tables = [
  {
    title: "PostgreSQL: drain, default settings",
    unit: "jobs/s",
    contenders: {
      jobwarden: async (setting) => drain(await empty(setting)),
      "graphile-worker": graphileDrain(),
      "pg-boss, 2,000 jobs in batches of 50": bossDrain,
      "@minionjs/core, 2,000 jobs": minionDrain,
    },
    ratios: times("graphile-worker"),
  },
  {
    title: "PostgreSQL: drain, prefetch of 500",
    unit: "jobs/s",
    contenders: {
      jobwarden: async (setting) =>
        drain(await empty(setting), { workOptions: { prefetch: PREFETCH } }),
      "graphile-worker": graphileDrain({
        localQueue: { size: PREFETCH },
        completeJobBatchDelay: 0,
        failJobBatchDelay: 0,
      }),
    },
    ratios: times("graphile-worker"),
  },
  {
    title: "PostgreSQL: bulk enqueue",
    unit: "jobs/s",
    contenders: {
      jobwarden: async (setting) => enqueueBulk(await empty(setting), BULK),
      "graphile-worker": async (setting) => {
        const peer = await graphile(setting);
        return perSecond(JOBS, peer.fill, async () => assert.equal(await peer.left(), JOBS));
      },
      "pg-boss": async (setting) => {
        const { fill, count } = await boss(setting);
        const check = async () => assert.equal(await count("created"), JOBS);
        return perSecond(JOBS, () => fill(JOBS), check);
      },
    },
    ratios: times("graphile-worker"),
  },
  {
    title: "PostgreSQL: jobs that each insert a row",
    unit: "rows/s",
    contenders: {
      run: async (setting) => insertWithQueue(await empty(setting), { isBatched: false }),
      runMany: async (setting) => insertWithQueue(await empty(setting), { isBatched: true }),
      "pg-boss, in batches": async (setting) => {
        const { url, peer } = await boss(setting);
        return insertWithBoss(url, peer);
      },
    },
    ratios: {
      "runMany, times run": (m) => m.runMany / m.run,
      "runMany, times pg-boss": (m) => m.runMany / m["pg-boss, in batches"],
    },
  },
  {
    title: "PostgreSQL: idle latency, from enqueue to start",
    unit: "ms",
    contenders: {
      jobwarden: ourLatency,
      "graphile-worker": async (setting) => {
        const { utils, work } = await graphile(setting);
        return startLatency(async (echo) => {
          await work(({ input }) => echo(input));
          return (input) => utils.addJob("echo", { input });
        });
      },
    },
    ratios: times("graphile-worker"),
  },
  {
    title: "PostgreSQL: a realistic load",
    contenders: {
      jobwarden: async (setting) => queueLoad(await empty(setting), { hasServer: true }),
      "graphile-worker": graphileLoad,
    },
    ratios: times("graphile-worker"),
  },
  {
    title: "PostgreSQL: drain by worker processes",
    unit: "jobs/s",
    contenders: {
      "1 process": inProcesses(1),
      "2 processes": inProcesses(2),
      "4 processes": inProcesses(4),
    },
  },
  {
    title: "PostgreSQL: drain with 1,000,000 rows stored",
    unit: "jobs/s",
    contenders: {
      empty: async (setting) => drain(await empty(setting)),
      full: async (setting) => {
        const url = await empty(setting);
        return drain(url, { prepare: () => storeMillion(url) });
      },
    },
    ratios: { slowdown: ({ empty, full }) => empty / full },
  },
  {
    title: "PostgreSQL: reads with 1,000,000 rows stored",
    unit: "ms",
    rounds: 1,
    contenders: { "the slowest of stats and four first pages": readMillion },
  },
  {
    title: "PostgreSQL: migration of 1,000,000 jobs from schema version 1",
    unit: "s",
    contenders: { "first open": migrateMillion },
  },
  ...limitTables("PostgreSQL", empty),
];

// One of the processes of `inProcesses`.
if (process.send && process.argv[2] === "work") {
  const { queue } = await openQueue(process.argv[3]);
  process.once("disconnect", () => process.exit());
  process.send("ready");
  await once(process, "message");
  await queue.work({ concurrency: CONCURRENCY });
}

import assert from "node:assert/strict";
import { copyFileSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { loadSqlite } from "../../dist/store/sqlite/connection/database.js";
import { sqliteStore } from "../../dist/store/sqlite/index.js";
import { VERSION_1 } from "../../dist/store/sqlite/migrations/1.js";
import { coldAndWarm, perSecond, range } from "../lib/measure.js";
import * as ours from "../lib/queue-cases.js";

const { JOBS, CONCURRENCY } = ours;
const STORED = 1_000_000;
const SINGLE_ADDS = 30_000;

export function setUp() {
  const folder = mkdtempSync(join(tmpdir(), "jobwarden-bench-"));
  return { setting: { folder }, tearDown: () => rmSync(folder, { recursive: true }) };
}

function newFile({ folder = tmpdir() }) {
  const own = mkdtempSync(join(folder, "case-"));
  process.on("exit", () => rmSync(own, { recursive: true }));
  return join(own, "jobs.db");
}

const url = (setting) => `sqlite:${newFile(setting)}`;

/** A copy of a file that is made once for the whole run. */
async function copyOf(setting, name, make) {
  const template = join(setting.folder, `${name}.db`);
  if (!existsSync(template)) {
    const opened = await ours.openQueue(`sqlite:${template}`);
    await make(opened);
    await opened.queue.close();
  }
  const file = newFile(setting);
  copyFileSync(template, file);
  return `sqlite:${file}`;
}

const full = (setting) =>
  copyOf(setting, "finished", async (opened) => {
    await ours.fill(opened.queue, STORED);
    await ours.timeDrain(opened, STORED, { concurrency: 1000 });
  });

const cluttered = (setting) =>
  copyOf(setting, "cluttered", async (opened) => {
    const { queue } = opened;
    await ours.fill(queue, 125_000);
    await ours.timeDrain(opened, 125_000, { concurrency: 1000 });
    await ours.fill(queue, 125_000, { delay: "1 week" });
    await ours.fill(queue, 125_000, {}, "other");
    await queue.enqueue("other", null, { key: "stuck" });
    await ours.fill(queue, 125_000, { key: "stuck" });
  });

/** plainjob sets WAL and `synchronous = NORMAL`, as we do. It gets the same driver on Node 20. */
async function plainjob(setting) {
  const { better, defineQueue, defineWorker } = await import("plainjob");
  const { default: Database } = await import("better-sqlite3");
  const logger = { debug() {}, info() {}, warn() {}, error: console.error };
  const queue = defineQueue({ connection: better(new Database(newFile(setting))), logger });
  return {
    queue,
    worker: (handler, options) => defineWorker("echo", handler, { queue, logger, ...options }),
  };
}

async function plainjobDrain(setting, workers) {
  const { queue, worker } = await plainjob(setting);
  queue.addMany("echo", range(JOBS));
  const work = () =>
    new Promise((done) => {
      let left = JOBS;
      const onCompleted = () => --left === 0 && done();
      for (const _ of range(workers))
        worker(async (job) => JSON.parse(job.data), { onCompleted }).start();
    });
  return perSecond(JOBS, work, () => assert.equal(queue.countJobs({ status: 2 }), JOBS));
}

async function plainjobAdd(setting, count) {
  const { queue } = await plainjob(setting);
  const work = () => range(count).map((input) => queue.add("echo", input));
  return perSecond(count, work, () => assert.equal(queue.countJobs(), count));
}

/** The median milliseconds to claim and record 100 jobs. */
async function claimTime(store) {
  const opened = await ours.openQueue(store);
  const times = [];
  for (const _ of range(41)) {
    await ours.fill(opened.queue, 100);
    times.push(100_000 / (await ours.timeDrain(opened, 100)));
  }
  return times.sort((a, b) => a - b)[20];
}

const onFull = (work) => async (setting) => {
  const { queue } = await ours.openQueue(await full(setting));
  return ours.medianTime(() => work(queue), 11);
};

/** The milliseconds to open a version 1 file whose jobs all have this status. `key` is SQL, of the number `n`. */
async function migrationTime(setting, status, key = "NULL") {
  const path = newFile(setting);
  const db = (await loadSqlite())(path);
  const outcome = status === "finished" ? "'finished'" : "NULL";
  db.exec(`${VERSION_1}
    INSERT INTO jobwarden_meta (version, created) VALUES (1, 0);
    WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT ${STORED})
    INSERT INTO jobwarden_jobs (task, queue, status, outcome, priority, created, run_at, lax, input, key)
      SELECT 'echo', 'default', '${status}', ${outcome}, 0, n, n, 0, n, ${key} FROM numbers;
    INSERT INTO jobwarden_lanes
      SELECT key, 1, max(id), min(id) FROM jobwarden_jobs WHERE key IS NOT NULL GROUP BY key;
    UPDATE jobwarden_jobs SET turn = id, key_concurrency = 1 WHERE key IS NOT NULL;
    UPDATE jobwarden_jobs SET status = 'ready', holds = 1 WHERE id IN (SELECT next FROM jobwarden_lanes);
    INSERT INTO jobwarden_counts SELECT status, queue, task, count(*) FROM jobwarden_jobs GROUP BY 1, 2, 3;
    PRAGMA journal_mode = WAL`);
  db.close();
  const start = performance.now();
  const store = await sqliteStore({ path });
  const time = performance.now() - start;
  const { waiting, finished } = await store.count({});
  assert.equal(waiting + finished, STORED);
  return time;
}

export const rounds = 3;

export const tables = [
  {
    title: "SQLite: drain",
    unit: "jobs/s",
    contenders: {
      jobwarden: (setting) => ours.drain(url(setting)),
      "plainjob, 50 workers": (setting) => plainjobDrain(setting, CONCURRENCY),
      "plainjob, 1 worker": (setting) => plainjobDrain(setting, 1),
    },
    ratios: {
      "times plainjob at its best": (m) =>
        m.jobwarden / Math.max(m["plainjob, 50 workers"], m["plainjob, 1 worker"]),
    },
  },
  {
    title: "SQLite: enqueue",
    unit: "jobs/s",
    contenders: {
      "jobwarden, 1,000 calls in flight": (setting) => ours.enqueueEach(url(setting), 1000),
      "jobwarden, one awaited at a time": (setting) =>
        ours.enqueueEach(url(setting), 1, SINGLE_ADDS),
      "plainjob's add": (setting) => plainjobAdd(setting, SINGLE_ADDS),
    },
    ratios: {
      "in flight, times plainjob": (m) =>
        m["jobwarden, 1,000 calls in flight"] / m["plainjob's add"],
      "one at a time, times plainjob": (m) =>
        m["jobwarden, one awaited at a time"] / m["plainjob's add"],
    },
  },
  {
    title: "SQLite: enqueue to awaited result, idle",
    unit: "ms",
    contenders: { jobwarden: (setting) => ours.roundTrip(url(setting)) },
  },
  {
    title: "SQLite and the memory store: bulk enqueue",
    unit: "jobs/s",
    contenders: {
      memory: () => coldAndWarm(() => ours.enqueueBulk("memory:")),
      SQLite: (setting) => coldAndWarm(() => ours.enqueueBulk(url(setting))),
    },
    ratios: { "memory, times SQLite": (m) => m.memory / m.SQLite },
  },
  {
    title: "SQLite: a realistic load",
    contenders: { jobwarden: (setting) => ours.queueLoad(url(setting), { hasServer: false }) },
  },
  ...ours.limitTables("SQLite", url),
  {
    title: "SQLite: drain with rows stored",
    unit: "jobs/s",
    contenders: {
      empty: (setting) => ours.drain(url(setting)),
      "1,000,000 stored": async (setting) => ours.drain(await full(setting)),
    },
    ratios: { slowdown: (m) => m.empty / m["1,000,000 stored"] },
  },
  {
    title: "SQLite: reads with 1,000,000 rows stored",
    unit: "ms",
    contenders: {
      stats: onFull(async (queue) => assert.equal((await queue.stats()).finished, STORED)),
      "first page of 100, with its total": onFull(async (queue) => {
        const { jobs, total } = await queue.jobs({ states: ["finished"] });
        assert.deepEqual([jobs.length, total], [100, STORED]);
      }),
    },
  },
  {
    title: "SQLite: 100 jobs, from a worker's start to its stop",
    unit: "ms",
    contenders: {
      empty: (setting) => claimTime(url(setting)),
      "behind 500,000 finished, delayed, unknown and key-blocked": async (setting) =>
        claimTime(await cluttered(setting)),
    },
    ratios: { slowdown: (m) => Object.values(m)[1] / m.empty },
  },
  {
    title: "SQLite: migration of 1,000,000 jobs from schema version 1",
    unit: "ms",
    contenders: {
      finished: (setting) => migrationTime(setting, "finished"),
      ready: (setting) => migrationTime(setting, "ready"),
      "waiting for 10,000 keys": (setting) =>
        migrationTime(setting, "parked", "'key ' || (n % 10000)"),
    },
  },
];

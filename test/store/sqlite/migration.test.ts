import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { sqliteStore } from "jobwarden/sqlite";
import { expect, onTestFinished, test } from "vitest";
import { VERSION_1 } from "../../../src/store/sqlite/migrations/1.js";
import { newHeartbeat, request, task } from "../../../src/testing/conformance/probe.js";
import { range, tempFolder } from "../../support/index.js";
import { startRole } from "../../support/queue-process.js";
import { connect, execAndClose } from "./drivers.js";

const NOW = 1_900_000_000_000;
const UPGRADE = /has schema version 2, and this jobwarden knows only 1\. Upgrade jobwarden/;
const tempPath = () => join(tempFolder(), "jobs.db");

/** Migrates a version 1 database that has these jobs, and whatever `sql` adds. `old` is a connection from before. */
async function migrated(jobs, sql = "") {
  const path = tempPath();
  execAndClose(
    path,
    `PRAGMA journal_mode = WAL; ${VERSION_1} INSERT INTO jobwarden_meta VALUES (1, 0, 0, 0)`,
  );
  const old = connect(path);
  for (const job of jobs) {
    const row = { task: "t", queue: "q", priority: 0, created: 0, run_at: 0, lax: 0, ...job };
    const marks = Object.keys(row).map(() => "?");
    old
      .prepare(`INSERT INTO jobwarden_jobs (${Object.keys(row)}) VALUES (${marks})`)
      .run(...Object.values(row));
  }
  old.exec(
    `INSERT INTO jobwarden_counts SELECT status, queue, task, count(*) FROM jobwarden_jobs GROUP BY 1, 2, 3; ${sql}`,
  );
  const clock = { now: NOW };
  const store = await sqliteStore({ path, now: () => clock.now });
  onTestFinished(store.close);
  await store.heartbeat(newHeartbeat("new", { missingAfter: 1e6 }));
  const claim = async (limits = {}, reports = []) => {
    const wanted = request({
      worker: "new",
      queues: ["q"],
      count: 10,
      tasks: [task({ name: "t", ...limits })],
    });
    return (await store.exchange(reports, wanted)).jobs.map(({ id }) => id);
  };
  return { store, old, clock, claim };
}

const ended = (status) => ({ status, outcome: status, finished: 0 });
const running = {
  status: "running",
  started: 0,
  claims: 1,
  worker: "old",
  lease_round: 1,
  max_losses: 3,
};
const OLD_WORKER = `INSERT INTO jobwarden_workers VALUES (NULL, 'old', 'host', 1, '{}', 1000, 0, ${NOW});`;

test("a key keeps its turns, and a job that waited behind another task's is admitted", async () => {
  const key = { key: "k", key_concurrency: 2 };
  const { store, claim } = await migrated(
    [
      { ...key, task: "unknown", status: "ready", turn: 1, holds: 1 },
      { ...key, status: "parked", turn: 3 },
      { ...key, status: "parked", turn: 2 },
    ],
    "INSERT INTO jobwarden_lanes VALUES ('k', 1, 3, 1)",
  );
  expect(await store.keyHolders("k")).toEqual([1, 3]);
  expect(await claim()).toEqual([3]);
  expect(await claim()).toEqual([]);
  expect(await claim({}, [{ id: 3, claim: 1, type: "finished", result: null }])).toEqual([2]);
});

test("a rate goes on counting its claims, as if they were made at the migration", async () => {
  const { clock, claim } = await migrated(
    [{ status: "ready" }],
    `INSERT INTO jobwarden_rates VALUES ('task:t', ${NOW + 60_000}, 2)`,
  );
  expect(await claim({ rate: { limit: 2, per: 100 } })).toEqual([]);
  clock.now += 100;
  expect(await claim({ rate: { limit: 2, per: 60_000 } })).toEqual([]);
  expect(await claim({ rate: { limit: 2, per: 100 } })).toEqual([1]);
});

test("a job that has steps and has not finished keeps the jobs that it made from being pruned", async () => {
  const makers = [ended("failed"), ended("finished"), { status: "ready" }];
  const { store } = await migrated(
    [...makers, ...[1, 2, 3].map((maker) => ({ ...ended("finished"), maker }))],
    "INSERT INTO jobwarden_steps VALUES (1, 'child', '[4]'), (2, 'child', '[5]')",
  );
  await store.prune("finished", 1, null);
  expect(await store.list({}, null, 10)).toEqual([4, 3, 1]);
});

test.each([
  [
    "changes a job",
    "INSERT INTO jobwarden_counts VALUES ('running', 'q', 't', -1) ON CONFLICT DO UPDATE SET count = count + excluded.count",
  ],
  [
    "sends a heartbeat",
    `INSERT INTO jobwarden_workers VALUES (NULL, 'old', 'host', 1, '{}', 1000, ${NOW}, ${NOW}) ON CONFLICT (id) DO UPDATE SET last_heartbeat = excluded.last_heartbeat`,
  ],
  ["admits a job", "REPLACE INTO jobwarden_lanes VALUES ('k', 1, 1, 1)"],
  [
    "counts a claim",
    "INSERT INTO jobwarden_rates VALUES ('task:t', 1, 1) ON CONFLICT DO UPDATE SET count = count + 1",
  ],
  ["resets the store", "UPDATE jobwarden_meta SET last_removed = 1, last_reset = 1"],
])("a version 1 process is told to upgrade when it %s, and its job is rescued", async (_, sql) => {
  const { store, old, clock, claim } = await migrated([running], OLD_WORKER);
  expect(() => old.exec(sql)).toThrow(UPGRADE);
  clock.now += 1001;
  expect(await store.rescue(1000)).toEqual({ workers: 1, jobs: 1 });
  expect(await claim()).toEqual([1]);
});

test("a version 1 process cannot remove a worker whose lease it does not see", async () => {
  const { store, old } = await migrated([running], OLD_WORKER);
  await store.cancel([1], null);
  await store.remove([1]);
  expect(() => old.exec("DELETE FROM jobwarden_workers WHERE id = 'old'")).toThrow(UPGRADE);
  await store.unregister("old");
  expect(await store.workers()).toMatchObject([{ id: "new" }]);
});

test("a store stops when a later release migrates its file", async () => {
  const { old, claim } = await migrated([{ status: "ready" }]);
  old.exec("UPDATE jobwarden_meta SET version = 99");
  await expect(claim()).rejects.toThrow(/schema version 99.*Upgrade jobwarden/);
});

test.each([
  ["an empty file", 0, () => Buffer.alloc(0)],
  [
    "a version 1 file",
    15,
    () => gunzipSync(readFileSync(new URL("../../releases/v1/sqlite.db.gz", import.meta.url))),
  ],
])(
  "ten processes open %s at once, and the one that migrates it is killed",
  async (_, jobs, bytes) => {
    const path = tempPath();
    writeFileSync(path, bytes());
    const store = `sqlite:${path}`;
    const victim = startRole("migrator", { store });
    const openers = range(9).map((n) => startRole("opener", { store, name: `opener ${n}` }));
    await victim.says("migrating");
    for (const opener of openers) await opener.says("ready");
    for (const opener of openers) opener.signal("SIGUSR2");
    for (const opener of openers) await opener.says("opening");
    victim.signal("SIGKILL");
    for (const { ended } of openers) expect(await ended).toMatchObject({ code: 0, stderr: "" });
    const db = connect(path);
    expect(db.prepare("SELECT version FROM jobwarden_meta").all()).toEqual([{ version: 2 }]);
    expect(
      db.prepare("SELECT name FROM jobwarden_locks WHERE owner = 'opener'").all(),
    ).toHaveLength(9);
    expect(db.prepare("SELECT id FROM jobwarden_jobs").all()).toHaveLength(jobs);
  },
  60_000,
);

import { join } from "node:path";
import { sqliteStore } from "jobwarden/sqlite";
import { expect, onTestFinished, test } from "vitest";
import { loadSqlite } from "../../../src/store/sqlite/connection/database.js";
import { newHeartbeat, newJob, Probe } from "../../../src/testing/conformance/probe.js";
import { range, tempFolder } from "../../support/index.js";

async function open() {
  const connection = (await loadSqlite())(join(tempFolder(), "jobs.db"));
  onTestFinished(() => void connection.close());
  const clock = { now: 1_000_000 };
  const store = await sqliteStore({ connection, now: () => clock.now });
  const countRows = (table) => connection.prepare(`SELECT count(*) AS n FROM ${table}`).get().n;
  return { connection, store, probe: new Probe(store, clock), countRows };
}

test("the counts are exact after each of many single enqueues, and whatever then happens to the newest jobs", async () => {
  const { store, probe } = await open();
  const ids = [];
  for (const _ of range(70)) {
    ids.push(await probe.add());
    expect(await store.count({})).toMatchObject({ waiting: ids.length });
  }
  await store.cancel([await probe.add()], null);
  await store.remove([await probe.add()]);
  await store.retry([{ id: await probe.add(), queue: "other" }]);
  await probe.add({ key: { name: "k", concurrency: 1, rate: null } });
  await probe.add();
  const { counts } = await store.stats();
  expect(counts.map(({ queue, status, count }) => `${queue} ${status} ${count}`).sort()).toEqual(
    [`${newJob().queue} cancelled 1`, `${newJob().queue} ready 72`, "other ready 1"].sort(),
  );
});

test("a job that a rollback takes back is never counted", async () => {
  const { connection, store, probe } = await open();
  await probe.add();
  for (const size of [1, 100]) {
    connection.exec("BEGIN");
    store.enqueueIn(connection, { jobs: range(size).map(() => newJob()) });
    connection.exec("ROLLBACK");
    expect(await store.count({})).toMatchObject({ waiting: 1 });
  }
});

test("a long input is read, replaced and deleted like a short one", async () => {
  const { store, probe, countRows } = await open();
  const [long, longer] = [2000, 9000].map((length) => JSON.stringify("é".repeat(length)));
  const rerun = { unique: "u", uniqueMode: "rerun" } as const;
  const id = await probe.add({ ...rerun, input: long });
  for (const input of [longer, "1", long, null, longer]) {
    expect(await probe.add({ ...rerun, input })).toBe(id);
    expect((await probe.job(id)).input).toBe(input);
  }
  await store.heartbeat({
    id: "w",
    host: "",
    pid: 1,
    status: "",
    missingAfter: 1,
    round: 0,
    holding: [],
  });
  const [claimed] = await probe.claim({ worker: "w" });
  expect(claimed.input).toBe(longer);
  await probe.finish(claimed);
  await store.remove([id]);
  expect(countRows("jobwarden_inputs")).toBe(0);
});

test("the reports of one exchange apply in their order, and each job gets its own result", async () => {
  const { store, probe } = await open();
  const results = ['"é😀\\u0000"', null, "1.0", "null", `"${"x".repeat(5000)}"`, '{"a":  [1]}'];
  const ids = await probe.addMany(results.length + 1);
  await store.heartbeat(newHeartbeat("w"));
  const [retried, ...claims] = await probe.claim({ count: ids.length });
  const finish = ({ id, claim }, result) => ({ id, claim, type: "finished", result });
  const reports = [
    { id: retried.id, claim: retried.claim, type: "retry", error: "0", delay: 1000 },
    finish(retried, '"too late"'),
    ...claims.map((claim, index) => finish(claim, results[index])),
    finish(claims.at(-1), '"a repeat"'),
  ];
  expect((await store.exchange(reports, null)).accepted).toEqual(reports.map(() => true));
  const jobs = await Promise.all(ids.map((id) => probe.job(id)));
  expect(jobs.map(({ status, result }) => [status, result])).toEqual([
    ["delayed", null],
    ...results.map((result) => ["finished", result]),
  ]);
  expect(await store.count({})).toMatchObject({ waiting: 1, running: 0, finished: 6 });
});

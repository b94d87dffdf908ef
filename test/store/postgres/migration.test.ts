import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, onTestFinished, test } from "vitest";
import { newHeartbeat, Probe, task } from "../../../src/testing/conformance/probe.js";
import { SAMPLE_NAME, SAMPLE_TIME } from "../../releases/sample.js";
import { range } from "../../support/index.js";
import { connect, isSkipped, newUrl, openStore, schemaOf, waitersOn } from "./support.js";

const sample = new URL("../../releases/v1/postgres.sql.gz", import.meta.url);
const NOW = SAMPLE_TIME + 1000;
const UPGRADE = /has schema version 2, and this jobwarden knows only 1\. Upgrade jobwarden/;

/** An empty store as version 1 left it, with that version's routines, and a way to call them as it did. */
async function versionOne() {
  const url = newUrl();
  const schema = schemaOf(url);
  const admin = await connect(url);
  await admin.query(String(gunzipSync(readFileSync(sample))).replaceAll(SAMPLE_NAME, schema));
  await admin.query(`SET search_path = ${schema}`);
  const client = await connect(url);
  async function call(operation, args) {
    const values = [operation, JSON.stringify(args), NOW];
    const { rows } = await client.query(
      `CALL ${schema}.run($1, $2, $3, 60000, NULL, NULL)`,
      values,
    );
    return JSON.parse(rows[0].answer);
  }
  const old = {
    call,
    async enqueue(jobs, { token, step } = {}) {
      const run = { jobs: jobs.map((job) => ({ task: "t", queue: "q", ...job })), hasKeys: true };
      const parcel = { size: jobs.length, runs: [run], ...(step && { step, parents: [] }) };
      return (await call("enqueue", { parcels: [parcel], token, needsBaton: true }))[0].ids;
    },
    async claim(id, limits) {
      await call("heartbeat", newHeartbeat("old"));
      const tasks = [{ name: "t", most: 1, ...limits }];
      const request = { worker: "old", round: 1, queues: [], tasks, maxLosses: [3], only: { id } };
      await call("exchange", { ids: "{}", claims: "{}", results: [], request });
      return { id, claim: 1 };
    },
    finish: (id) => call("exchange", { ids: `{${id}}`, claims: "{1}", results: ["1"] }),
  };
  await call("reset", { what: "all" });
  async function upgrade(options) {
    const clock = { now: NOW };
    const store = await openStore({ url, now: () => clock.now, ...options });
    await store.heartbeat(newHeartbeat("w", { missingAfter: 1e9 }));
    return new Probe(store, clock);
  }
  /** Upgrades while `call` waits for the migration's lock. `late` gives its answer or its error's message. */
  async function upgradeDuring(call) {
    // The migration stops at `steps`, when it has locked `jobs`.
    await admin.query("BEGIN; LOCK TABLE steps");
    const upgrading = upgrade();
    await expect.poll(() => waitersOn(admin)).toBe(1);
    const late = call().catch((error) => error.message);
    const waitsForJobs = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'jobs'::regclass";
    await expect.poll(async () => (await admin.query(waitsForJobs)).rowCount).toBe(1);
    await admin.query("COMMIT");
    return { p: await upgrading, late };
  }
  const version = async () => (await admin.query("SELECT version FROM jobwarden")).rows[0].version;
  return { url, schema, admin, old, upgrade, upgradeDuring, version };
}

/** A process that opens the store and prints how many jobs it has. */
function opener(url) {
  const script = `import { postgresStore } from "jobwarden/postgres";
    const store = await postgresStore({ url: process.argv[1] });
    process.stdout.write(String((await store.stats()).enqueued));`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", script, url]);
  onTestFinished(() => void child.kill("SIGKILL"));
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  return { child, output: once(child, "close").then(() => output) };
}

describe.skipIf(isSkipped)("the migration of a PostgreSQL store from version 1", () => {
  test("keeps rates, makes readers, and lets keys admit a job of each task", async () => {
    const { old, upgrade } = await versionOne();
    const [maker, plainMaker, rated] = await old.enqueue([{}, {}, {}]);
    const claim = await old.claim(maker, { rate: { limit: 1, per: 86_400_000 } });
    const [read] = await old.enqueue([{ maker }], { step: { ...claim, name: "s" } });
    const [unread] = await old.enqueue([{ maker: plainMaker }]);
    for (const id of [read, unread]) await old.claim(id).then(() => old.finish(id));
    const key = { key: "k", key_concurrency: 2 };
    const keyed = await old.enqueue([
      { ...key, task: "a" },
      { ...key, task: "a" },
      { ...key, task: "b" },
    ]);

    const p = await upgrade();
    await p.expect(keyed, ["ready", "parked", "ready"]);
    expect(await p.prune("finished", 0)).toBe(1);
    await p.expect([read, unread], ["finished", "missing"]);
    const wanted = {
      only: { id: rated, early: false },
      tasks: [task({ rate: { limit: 1, per: 1000 } })],
    };
    p.pass(999);
    expect(await p.claimIds(wanted)).toEqual([]);
    p.pass(1);
    expect(await p.claimIds(wanted)).toEqual([rated]);
  });

  test("stops a process of version 1 with a clear error, and its job is rescued", async () => {
    const { schema, admin, old, upgrade } = await versionOne();
    const [id] = await old.enqueue([{}], { token: "answer lost" });
    await old.claim(id);
    const p = await upgrade();

    const others = [{ id, claim: 1, type: "failed", error: "0" }];
    await expect(old.call("exchange", { ids: "{}", others })).rejects.toThrow(UPGRADE);
    await expect(old.call("exchange", { ids: "{}", request: {} })).rejects.toThrow(UPGRADE);
    await expect(old.call("heartbeat", newHeartbeat("old"))).rejects.toThrow(UPGRADE);
    await expect(old.enqueue([{}], { token: "new" })).rejects.toThrow(UPGRADE);
    const inTransaction = `SELECT ${schema}.dispatch('enqueueIn', '{}', NULL, false)`;
    await expect(admin.query(inTransaction)).rejects.toThrow(UPGRADE);
    expect(await old.enqueue([{}], { token: "answer lost" })).toEqual([id]);

    p.pass(2000);
    expect(await p.store.rescue(1e9)).toEqual({ workers: 1, jobs: 1 });
    await p.run(id);
    expect(await p.store.stats()).toMatchObject({ enqueued: 1, counts: [{ status: "finished" }] });
  });

  test("lets a worker of version 1 record what finished and leave, without a loss", async () => {
    const { old, upgrade } = await versionOne();
    const [finished, running] = await old.enqueue([{}, {}]);
    for (const id of [finished, running]) await old.claim(id);
    const p = await upgrade();
    expect(await old.finish(finished)).toMatchObject({ refused: [] });
    await old.call("unregister", { worker: "old" });
    expect(await p.job(finished)).toMatchObject({ status: "finished", result: "1" });
    expect(await p.job(running)).toMatchObject({ status: "ready", losses: 0 });
  });

  test("refuses a call of version 1 that was waiting for it", async () => {
    const { old, upgradeDuring } = await versionOne();
    const [id] = await old.enqueue([{}]);
    await old.claim(id);
    const { p, late } = await upgradeDuring(() => old.finish(id));
    expect(await late).toMatch(UPGRADE);
    await p.expect([id], ["running"]);
  });

  test.each([
    ["an enqueue", (old) => old.enqueue([{ key: "k", key_concurrency: 1 }], { token: "t" })],
    ["a cancellation", (old, id) => old.call("cancel", { ids: [id], reason: null })],
  ])("tells version 1 to upgrade if %s was waiting for it", async (_, call) => {
    const { old, upgradeDuring } = await versionOne();
    const [id] = await old.enqueue([{}]);
    const { p, late } = await upgradeDuring(() => call(old, id));
    expect(await late).toMatch(UPGRADE);
    expect(await p.store.stats()).toMatchObject({ enqueued: 1, counts: [{ status: "ready" }] });
  });

  test("leaves exactly the routines that a new store has", async () => {
    const { schema, admin, upgrade } = await versionOne();
    await upgrade();
    const url = newUrl();
    await openStore({ url });
    const sql = `SELECT proname, pronargs FROM pg_proc WHERE pronamespace = $1::regnamespace ORDER BY 1, 2`;
    const upgraded = await admin.query(sql, [schema]);
    const created = await admin.query(sql, [schemaOf(url)]);
    expect(upgraded.rows).toEqual(created.rows);
  });

  test("gives way to version 1 while a transaction is open, whatever the session's timeouts", async () => {
    const { url, admin, old, upgrade, version } = await versionOne();
    await admin.query("BEGIN; SELECT FROM jobs");
    const options = "-c statement_timeout=1500 -c lock_timeout=1 -c search_path=nowhere";
    const upgrading = upgrade({ url: `${url}&options=${encodeURIComponent(options)}` });
    await expect.poll(() => waitersOn(admin)).toBe(1);
    const [id] = await old.enqueue([{}]);
    await admin.query("COMMIT");
    await (await upgrading).run(id);
    expect(await version()).toBe(2);
  });

  test("is undone if its process is killed halfway, and then done by one of ten", {
    timeout: 90_000,
  }, async () => {
    const { url, admin, old, version } = await versionOne();
    await old.enqueue([{}, {}]);
    await admin.query("BEGIN; LOCK TABLE steps");
    const first = opener(url);
    await expect.poll(() => waitersOn(admin)).toBe(1);
    first.child.kill("SIGKILL");
    await first.output;
    await admin.query("COMMIT");
    await old.enqueue([{}]);
    expect(await version()).toBe(1);

    const outputs = await Promise.all(range(10).map(() => opener(url).output));
    expect(outputs).toEqual(Array(10).fill("3"));
    expect(await version()).toBe(2);
  });

  test("leaves the tables and functions of an application that shares its schema", async () => {
    const { admin, upgrade } = await versionOne();
    await admin.query(`CREATE TABLE readers (name text);
      CREATE FUNCTION claim(n integer) RETURNS integer LANGUAGE sql AS 'SELECT n'`);
    await upgrade();
    expect((await admin.query("SELECT claim(7)")).rows).toEqual([{ claim: 7 }]);
  });
});

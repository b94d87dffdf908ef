import { describe, expect, test } from "vitest";
import { VERSION } from "../../../src/store/postgres/migration-script.js";
import {
  keyed,
  newHeartbeat,
  newJob,
  request,
  task,
} from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import {
  cannotStartServers,
  connect,
  finishes,
  newUrl,
  openProbe,
  openStore,
  ownServer,
  schemaOf,
} from "./support.js";

/** How many rows there are of each kind that an operation must not read. */
const UNRELATED_ROWS = 1500;

/** A store on one connection, which keeps its plans, and the rows and index entries that each call read. */
async function metered(url) {
  const client = await connect(url);
  const schema = schemaOf(url);
  const reads = [];
  const total = async () => {
    const sql = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int FROM pg_class
      WHERE relnamespace = '${schema}'::regnamespace`;
    return (await client.query(sql)).rows[0].sum;
  };
  async function query(sql, values) {
    if (sql.startsWith("SELECT pg_notify")) return { rows: [] };
    if (!sql.startsWith("CALL")) return client.query(sql, values);
    await client.query("BEGIN");
    const before = await total();
    const call = `SELECT ${schema}.dispatch(${VERSION}, $1, $2, $3, false) AS answer`;
    const answer = await client.query(call, values.slice(0, 3));
    reads.push([values[0], values[1], (await total()) - before]);
    await client.query(`SELECT ${schema}.dispatch(${VERSION}, 'fold', NULL, NULL, false); COMMIT`);
    return answer;
  }
  const lent = { query, release() {}, on() {}, off() {} };
  const pool = { totalCount: 1, connect: async () => lent };
  return { p: await openProbe({ pool, schema }), client, reads };
}

async function addUnrelatedRows(url) {
  const p = await openProbe({ url, timeout: "1m" });
  const other = { task: "other", batch: "other", notes: [["other", "1"]] };
  const parent = await p.add({ task: "other" });
  await p.addMany(UNRELATED_ROWS, { task: "done" });
  const done = await p.claim({ tasks: [task({ name: "done" })], count: UNRELATED_ROWS });
  await p.store.exchange(finishes(done), null);
  await p.addMany(UNRELATED_ROWS, {
    ...other,
    maker: parent,
    expires: { after: 1e9 },
    priority: 9,
  });
  await p.addMany(UNRELATED_ROWS, { runAt: { after: 1e9 } });
  await p.addMany(UNRELATED_ROWS, { parents: [parent] });
  await p.add({ task: "other", ...keyed("stuck") });
  await p.addMany(UNRELATED_ROWS, keyed("stuck"));
  await p.addMany(UNRELATED_ROWS, { task: "other", ...keyed("shared", { concurrency: 9 }) });
  const names = Array.from({ length: UNRELATED_ROWS }, (_, n) => `other ${n}`);
  await p.insert({
    jobs: names.map((unique) =>
      newJob({ queue: "other", unique, uniqueFor: 1e9, ...keyed(unique) }),
    ),
  });
  // The first scan past a dead entry counts it. A vacuum would also make the server plan afresh.
  await exercise(p);
}

/** Goes through every routine that reads jobs, with a handful of its own. */
async function exercise(p) {
  const { store } = p;
  const [maker, parent, plain] = await p.addMany(3, { batch: "b", notes: [["n", "1"]] });
  const rate = { limit: 99, per: 1000 };
  const tasks = [task({ concurrency: 99, rate })];
  const running = await p.take(maker, { tasks });
  const fields = { maker, parents: [parent], unique: "u", uniqueMode: "debounce" };
  const child = await p.add(fields);
  await p.add(fields);
  const made = await p.addMany(2, { maker, ...keyed("k", { rate }) });
  await p.insert({ jobs: [newJob({ expires: { after: 0 } })], step: { ...running, name: "s" } });
  await p.claim({ count: 0, lenders: [maker] });
  await store.update([{ ...running, notes: [["n", "2"]], progress: 1, step: ["t", "1"] }]);
  await p.report(await p.take(plain), { type: "retry", error: "0", delay: 1e6 });
  await p.claim({ only: { id: plain, early: true } });
  await p.run(parent, "failed");
  await store.retry([{ id: parent }, { id: child, parents: [parent, plain] }]);
  await store.exchange(finishes(await p.claim({ tasks })), request({ tasks }));
  await store.read([maker, child, parent], 1);
  await store.outcomes(made, 1);
  await exerciseLeases(p);
  await exerciseWaits(p);
  const states = ["waiting", "running", "finished", "failed"].map((state) => ({ states: [state] }));
  for (const filter of [
    {},
    ...states,
    { batch: "other" },
    { notes: ["other"] },
    { ids: made },
    { keys: ["stuck", "k"] },
    { uniqueKeys: ["other 7"] },
  ]) {
    await store.list(filter, null, 10);
  }
  for (const filter of [
    {},
    { batch: "b" },
    { notes: ["n"] },
    { keys: ["k"] },
    { uniqueKeys: ["u"] },
  ])
    await store.count(filter);
  await store.stats();
  await store.workers();
  await store.inbox("w", []);
  await store.cancel([maker], null);
  await store.heartbeat(newHeartbeat("w", { round: 9, missingAfter: 1e6 }));
  await p.settle();
  await store.prune("cancelled", 0, '["", "", 0]');
  await store.remove([maker, parent, plain, child, ...made]);
  await p.settle();
}

/** A hold on a key that has other jobs parked, a message, and a unique period. */
async function exerciseWaits(p) {
  const id = await p.add({
    task: "u",
    unique: `period ${p.now}`,
    uniqueFor: 1,
    ...keyed("shared", { concurrency: 9 }),
  });
  const claim = await p.take(id, { tasks: [task({ name: "u" })] });
  await p.report(claim, {
    type: "release",
    delay: 1e6,
    unlessStep: "message",
    hold: { scope: "key", duration: 1 },
  });
  await p.store.update([{ id, step: ["message", "1"], wakeIfStep: "message" }]);
  p.pass(1);
  await p.store.remove([id]);
  await p.settle();
}

/** Claims that come to nothing or outlast their job, on a key that has other jobs parked, among many tasks. */
async function exerciseLeases(p) {
  const { store } = p;
  const rate = { limit: 99, per: 1000 };
  const [first, second] = await p.addMany(2, {
    task: "u",
    ...keyed("shared", { concurrency: 9, rate }),
  });
  const tasks = [task({ name: "u", rate }), ...range(300).map((n) => task({ name: `idle ${n}` }))];
  const queues = ["q", "other", ...range(20).map(String)];
  const [unstarted] = await p.claim({ tasks, queues, maxBytes: 1 });
  await p.report(unstarted, { type: "release", delay: 0, cause: "unstarted" });
  const cancelled = await p.take(first, { tasks });
  await store.cancel([first, second], null);
  await store.remove([first]);
  await p.finish(cancelled);
  await p.claim({ tasks, only: { id: second, early: true, reopen: true } });
  await store.cancel([second], null);
  await store.keyHolders("shared");
  await store.takeEndings();
}

describe.skipIf(cannotStartServers)(
  "no operation of a PostgreSQL store reads rows that are not its own",
  () => {
    test.each([
      ["never analysed", "never"],
      ["analysed while empty", "empty"],
      ["analysed when full", "full"],
    ])("in tables that were %s", { timeout: 60_000 }, async (_, analysedWhen) => {
      // On a shared server, another test's open transaction keeps dead index entries, and they would be counted.
      const url = newUrl((await ownServer({ autovacuum: "off" })).url);
      await openStore({ url });
      const { p, client, reads } = await metered(url);
      const tables = ["jobs", "edges", "notes", "agenda", "unique_names"];
      const analyse = () =>
        client.query(`ANALYZE ${tables.map((name) => `${schemaOf(url)}.${name}`)}`);
      if (analysedWhen === "empty") await analyse();
      await exercise(p);
      await addUnrelatedRows(url);
      if (analysedWhen === "full") await analyse();
      await exercise(p);
      expect(reads.filter(([, , rows]) => rows > UNRELATED_ROWS / 4)).toEqual([]);
      expect(reads.some(([, , rows]) => rows > 10)).toBe(true);
    });
  },
);

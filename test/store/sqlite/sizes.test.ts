import { sqliteStore } from "jobwarden/sqlite";
import { expect, test } from "vitest";
import { HOUR, MAX_ANSWER_BYTES, STEP } from "../../../src/store/index.js";
import { memoryStore } from "../../../src/store/memory/index.js";
import { newHeartbeat, newJob, request, task } from "../../../src/testing/conformance/probe.js";
import { coded } from "../../support/in-process.js";
import { range } from "../../support/index.js";
import { connect, drivers } from "./drivers.js";

const MIB = 1024 * 1024;

async function setUp(db = connect(":memory:")) {
  const clock = { now: 1_900_000_000_000 };
  const store = await sqliteStore({ connection: db, now: () => clock.now });
  const add = async (jobs) =>
    (await store.enqueue([{ jobs: jobs.map((job) => newJob(job)) }]))[0].ids;
  return { db, store, clock, add };
}

test("an answer of more than 512 MiB is refused before it is built, and can be had in parts", async () => {
  const { store, add } = await setUp();
  const [id] = await add([{}]);
  await store.cancel([id], "1".repeat(MIB));
  const ids = Array(513).fill(id);
  await expect(store.outcomes(ids)).rejects.toEqual(coded("TOO_LARGE"));
  const outcomes = await store.outcomes(ids, 2 * MIB);
  expect(outcomes.filter(({ isCut }) => !isCut)).toHaveLength(2);
  expect((await store.read(ids, 2 * MIB)).unread).toBe(511);
});

test("a value that SQLite cannot store is too large, and one of our own bugs is no outage", async () => {
  const { db, store, add } = await setUp();
  await expect(store.enqueue([{ jobs: [undefined] }])).rejects.toEqual(coded("STORE"));
  db.exec("CREATE TRIGGER grow AFTER INSERT ON jobwarden_jobs BEGIN SELECT zeroblob(3e9); END");
  await expect(add([{}])).rejects.toEqual(coded("TOO_LARGE"));
});

test("a long reason is copied to the jobs of a cancelled maker, and given back, in small steps", async () => {
  const { store, add } = await setUp();
  const [maker] = await add([{}]);
  await add(range(5).map(() => ({ maker })));
  await store.cancel([maker], "1".repeat(MAX_ANSWER_BYTES / 2));
  expect(await store.advance()).toBe(true);
  expect(await store.count({})).toMatchObject({ cancelled: 3, waiting: 3 });
  while (await store.advance());
  for (const length of [2, 2, 1, 0]) expect(await store.takeEndings()).toHaveLength(length);
});

test("pruning drops old endings in steps", async () => {
  const { db, store, clock } = await setUp();
  db.exec(`WITH RECURSIVE n (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM n LIMIT ${30 * STEP})
    INSERT INTO jobwarden_endings SELECT n, ${clock.now}, n, 't', 'q', 'EXPIRED', NULL FROM n`);
  clock.now += 24 * HOUR;
  const { cursor } = await store.prune("failed", 0, null);
  expect(cursor).not.toBeNull();
  expect(await store.prune("failed", 0, cursor)).toEqual({ removed: 0, cursor: null });
  expect(await store.takeEndings()).toEqual([]);
});

test.each(drivers)(
  "$name finds a cycle through a job that has thousands of children",
  async ({ connect }) => {
    const { store, add } = await setUp(connect(":memory:"));
    const [root, stranger] = await add([{}, {}]);
    const children = await add(range(2 * STEP).map(() => ({ parents: [root] })));
    const [grandchild] = await add([{ parents: [children.at(-1)] }]);
    expect(await store.retry([{ id: root, parents: [grandchild] }])).toEqual([
      { refused: "cycle" },
    ]);
    expect(await store.retry([{ id: root, parents: [stranger] }])).toEqual([null]);
  },
);

test.each([false, true])(
  "claims from many busy tasks are the memory store's, with strictOrder %s",
  async (strictOrder) => {
    const { store, clock } = await setUp();
    const jobs = range(600).map((n) =>
      newJob({
        task: `t${n < 200 ? n % 2 : n % 40}`,
        queue: `q${n % 3}`,
        priority: n % 7 === 0 ? 1 : 0,
      }),
    );
    const tasks = range(40).map((n) => task({ name: `t${n}`, most: n === 1 ? 3 : 100 }));
    const wanted = request({
      worker: "w",
      queues: ["q2", "q0", "q1"],
      tasks,
      strictOrder,
      count: 20,
      spare: 5,
      minPriority: 1,
    });
    const listClaims = async (each) => {
      await each.heartbeat(newHeartbeat("w"));
      await each.enqueue([{ jobs }]);
      const claims = [];
      for (const _ of range(20))
        claims.push((await each.exchange([], wanted)).jobs.map(({ id }) => id));
      return claims;
    };
    const claims = await listClaims(store);
    expect(claims[0]).toHaveLength(25);
    expect(claims).toEqual(await listClaims(memoryStore({ now: () => clock.now })));
  },
);

test("a claim runs no more statements when hundreds of tasks are merely defined", async () => {
  const db = connect(":memory:");
  let statements = 0;
  const prepare = db.prepare.bind(db);
  db.prepare = (sql) => {
    const statement = prepare(sql);
    for (const name of ["run", "get", "all"]) {
      const call = statement[name].bind(statement);
      statement[name] = (...values) => {
        statements++;
        return call(...values);
      };
    }
    return statement;
  };
  const { store, add } = await setUp(db);
  await add(range(3).map(() => ({ task: "t0", queue: "q0" })));
  await store.heartbeat(newHeartbeat("w"));
  const cost = async (tasks, queues) => {
    statements = 0;
    const { jobs } = await store.exchange(
      [],
      request({
        worker: "w",
        count: 1,
        tasks: range(tasks).map((n) => task({ name: `t${n}`, concurrency: 5 })),
        queues: range(queues).map((n) => `q${n}`),
      }),
    );
    expect(jobs).toHaveLength(1);
    return statements;
  };
  await cost(1, 1);
  expect(await cost(300, 20)).toBe(await cost(1, 1));
});

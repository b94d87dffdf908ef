import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { drizzle } from "drizzle-orm/better-sqlite3";
import { drizzle as drizzleProxy } from "drizzle-orm/sqlite-proxy";
import { createQueue } from "jobwarden/queue";
import { sqliteStore } from "jobwarden/sqlite";
import { Kysely, SqliteDialect, sql } from "kysely";
import { describe, expect, onTestFinished, test } from "vitest";
import { range, tempFolder } from "../support/index.js";
import { AWKWARD } from "./support.js";

const ADD_USER = "INSERT INTO users VALUES ('new')";

async function open(queueHas) {
  const path = join(tempFolder(), "app.db");
  const connection = new Sqlite(path);
  onTestFinished(() => connection.close());
  connection.exec("PRAGMA journal_mode = WAL; CREATE TABLE users (name TEXT)");
  const store = await sqliteStore(
    queueHas === "the same connection" ? { connection } : { path, share: true },
  );
  const queue = await createQueue({ store, tasks: { echo: (input) => input } });
  onTestFinished(() => queue.close());
  return {
    queue,
    connection,
    kysely: new Kysely({ dialect: new SqliteDialect({ database: connection }) }),
    counts: async () => [
      (await queue.jobs()).total,
      connection.prepare("SELECT * FROM users").all().length,
    ],
  };
}

const awkwardOptions = {
  unique: (text) => text,
  key: (text) => text,
  notes: { AWKWARD },
  priority: -1.5,
};

async function expectAwkwardJobsToRun(queue, jobs) {
  expect(await queue.drain()).toMatchObject({ finished: AWKWARD.length });
  expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(AWKWARD);
  expect(await jobs[1].info()).toMatchObject({
    key: AWKWARD[1],
    notes: { AWKWARD },
    priority: -1.5,
  });
}

describe.each(["the same connection", "a connection of its own"])(
  "Drizzle, when the queue has %s,",
  (queueHas) => {
    test("stores the jobs at the commit, whatever is in them", async () => {
      const { queue, connection, counts } = await open(queueHas);
      let enqueued;
      drizzle(connection).transaction((transaction) => {
        transaction.run(ADD_USER);
        enqueued = queue.enqueueMany("echo", AWKWARD, { ...awkwardOptions, transaction });
      });
      await expectAwkwardJobsToRun(queue, await enqueued);
      expect(await counts()).toEqual([AWKWARD.length, 1]);
    });

    test("stores a workflow, duplicates and a large batch, and counts them", async () => {
      const { queue, connection } = await open(queueHas);
      let flow;
      drizzle(connection).transaction((transaction) => {
        flow = queue.workflow((plan) => plan("echo", { from: plan("echo", "?") }), { transaction });
        for (const input of [1, 2])
          queue.enqueue("echo", input, { transaction, unique: { key: "once", mode: "rerun" } });
        queue.enqueueMany("echo", range(200), {
          transaction,
          key: (n) => n % 3,
          keyRate: { limit: 999, per: "1s" },
          expire: "1h",
        });
      });
      expect((await queue.stats()).waiting).toBe(203);
      await queue.drain();
      expect(await (await flow).await()).toEqual({ from: "?" });
      expect(await queue.stats()).toMatchObject({ waiting: 0, finished: 203 });
    });

    test("rolls the jobs back, also those of a nested transaction alone", async () => {
      const { queue, connection, counts } = await open(queueHas);
      const addAndFail = (transaction) => {
        transaction.run(ADD_USER);
        queue.enqueue("echo", 1, { transaction });
        throw new Error("changed my mind");
      };
      expect(() => drizzle(connection).transaction(addAndFail)).toThrow("changed my mind");
      expect(await counts()).toEqual([0, 0]);
      drizzle(connection).transaction((transaction) => {
        queue.enqueue("echo", 2, { transaction });
        expect(() => transaction.transaction(addAndFail)).toThrow("changed my mind");
      });
      expect(await counts()).toEqual([1, 0]);
    });

    test("is refused outside a transaction, on another database and on an asynchronous driver", async () => {
      const { queue, connection, counts } = await open(queueHas);
      const enqueueIn = (transaction) => void queue.enqueue("echo", 1, { transaction });
      expect(() => enqueueIn(drizzle(connection))).toThrow("must be the tx of db.transaction");
      expect(() => drizzle(new Sqlite(":memory:")).transaction(enqueueIn)).toThrow(
        "another database",
      );
      const remote = drizzleProxy(async () => ({ rows: [] }));
      await expect(remote.transaction(async (tx) => enqueueIn(tx))).rejects.toThrow(
        "asynchronous driver",
      );
      expect(await counts()).toEqual([0, 0]);
    });
  },
);

describe("Kysely", () => {
  test("stores the jobs at the commit, whatever is in them", async () => {
    const { queue, kysely, counts } = await open("the same connection");
    const jobs = await kysely.transaction().execute(async (transaction) => {
      await sql.raw(ADD_USER).execute(transaction);
      return queue.enqueueMany("echo", AWKWARD, { ...awkwardOptions, transaction });
    });
    await expectAwkwardJobsToRun(queue, jobs);
    expect(await counts()).toEqual([AWKWARD.length, 1]);
  });

  test("rolls its jobs back, but not one that was enqueued meanwhile without it", async () => {
    const { queue, kysely, counts } = await open("the same connection");
    let other;
    const rolledBack = kysely.transaction().execute(async (transaction) => {
      await sql.raw(ADD_USER).execute(transaction);
      other = queue.enqueue("echo", "other");
      await queue.enqueue("echo", 1, { transaction });
      throw new Error("changed my mind");
    });
    await expect(rolledBack).rejects.toThrow("changed my mind");
    expect((await (await other).info()).input).toBe("other");
    expect(await counts()).toEqual([1, 0]);
  });

  test("on another connection is told to pass its database, and that works", async () => {
    const { queue, kysely, connection, counts } = await open("a connection of its own");
    await kysely.transaction().execute(async (transaction) => {
      await expect(queue.enqueue("echo", 1, { transaction })).rejects.toThrow("pass that database");
      await queue.enqueue("echo", 1, { transaction: connection });
    });
    expect(await counts()).toEqual([1, 0]);
  });

  test("is refused outside a transaction, and after it", async () => {
    const { queue, kysely, counts } = await open("the same connection");
    expect(() => queue.enqueue("echo", 1, { transaction: kysely })).toThrow("must be the trx of");
    const transaction = await kysely.transaction().execute(async (trx) => trx);
    await expect(queue.enqueue("echo", 1, { transaction })).rejects.toThrow("already committed");
    expect(await counts()).toEqual([0, 0]);
  });
});

test("an object of no known kind gets an error that says what to pass", async () => {
  const { queue } = await open("the same connection");
  expect(() => queue.enqueue("echo", 1, { transaction: {} })).toThrow(
    /better-sqlite3, or a transaction of Drizzle or Kysely/,
  );
});

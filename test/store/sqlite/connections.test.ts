import { join } from "node:path";
import { sqliteStore } from "jobwarden/sqlite";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { coded } from "../../support/in-process.js";
import { range, tempFolder } from "../../support/index.js";
import { openQueue, stateOf } from "../../support/queue.js";
import { drivers } from "./drivers.js";

const echo = (input) => input;

describe.each(drivers)("a connection of $name", ({ connect }) => {
  async function setUp(isShared) {
    const path = join(tempFolder(), "app.db");
    const db = connect(path);
    db.exec("PRAGMA journal_mode = WAL; CREATE TABLE orders (n INTEGER)");
    const store = sqliteStore(isShared ? { connection: db } : { path, share: true });
    const slow = { run: echo, schema: z.number().refine(async () => true) };
    const queue = await openQueue(store, { echo, slow });
    const order = (n) => {
      db.exec(`INSERT INTO orders VALUES (${n})`);
      return queue.enqueue("echo", n, { transaction: db });
    };
    return {
      db,
      queue,
      order,
      orders: () =>
        db
          .prepare("SELECT n FROM orders")
          .all()
          .map(({ n }) => n),
    };
  }

  describe.each([
    ["the queue's own", true],
    ["beside the queue's", false],
  ])("that is %s", (_, isShared) => {
    test("commits and rolls back jobs with its transaction", async () => {
      const { db, queue, order, orders } = await setUp(isShared);
      await queue.work();
      db.exec("BEGIN");
      await order(1);
      db.exec("ROLLBACK; BEGIN");
      const job = order(2);
      db.exec("COMMIT");
      expect(await (await job).await()).toBe(2);
      expect(orders()).toEqual([2]);
      expect(await queue.stats()).toMatchObject({ enqueued: 1, finished: 1, waiting: 0 });
    });

    test("does not take the queue's other writes into its rollback", async () => {
      const { db, queue, order } = await setUp(isShared);
      db.exec("BEGIN");
      await order(1);
      const outside = queue.enqueue("echo", "outside");
      for (const _ of range(3)) await new Promise(setImmediate);
      db.exec("ROLLBACK");
      await outside;
      expect((await queue.jobs()).jobs).toMatchObject([{ input: "outside" }]);
    });
  });

  test("says what to do if its transaction stays open for longer than a call waits", async () => {
    const db = connect(":memory:");
    const queue = await openQueue(sqliteStore({ connection: db }), { echo }, { retryFor: 0 });
    db.exec("BEGIN");
    const calls = await Promise.allSettled([queue.stats(), queue.enqueue("echo")]);
    db.exec("ROLLBACK");
    for (const { reason } of calls) {
      expect(reason).toMatchObject({
        code: "UNAVAILABLE",
        message: expect.stringMatching(
          /pass \{ transaction \}.* outside the transaction.* its own connection/,
        ),
      });
    }
  });

  test("lets a queue with its own connection read during its transaction", async () => {
    const { db, queue, order } = await setUp(false);
    db.exec("BEGIN");
    await order(1);
    expect((await queue.stats()).waiting).toBe(0);
    db.exec("COMMIT");
  });

  test("gets a refusal before its transaction can commit, and the transaction goes on", async () => {
    const { db, queue, order, orders } = await setUp(false);
    const elsewhere = connect(":memory:");
    db.exec("BEGIN");
    await order(1);
    expect(() => queue.enqueue("ecko", 0, { transaction: db })).toThrow(coded("INVALID"));
    expect(() => queue.enqueue("slow", 0, { transaction: db })).toThrow("async schema");
    expect(() => queue.enqueue("echo", 0, { transaction: db, parents: ["99"] })).toThrow(
      coded("NOT_FOUND"),
    );
    expect(() => queue.enqueue("echo", 0, { transaction: elsewhere })).toThrow("another database");
    expect(() => queue.enqueue("echo", 0, { transaction: {} })).toThrow("better-sqlite3");
    db.exec("COMMIT");
    expect([orders(), (await queue.stats()).waiting]).toEqual([[1], 1]);
  });

  test("is refused if it is asynchronous, as one of the package sqlite3 is", async () => {
    const connection = Object.assign(connect(":memory:"), { parallelize() {} });
    await expect(sqliteStore({ connection })).rejects.toEqual(coded("INVALID"));
  });

  test("keeps its settings and stays open", async () => {
    const db = connect(join(tempFolder(), "app.db"));
    const queue = await openQueue(sqliteStore({ connection: db }), { echo });
    await queue.enqueue("echo", { plain: ["json"] });
    await queue.close();
    expect(db.prepare("PRAGMA journal_mode").get().journal_mode).toBe("delete");
    expect(db.prepare("SELECT input FROM jobwarden_jobs").get().input).toBe('{"plain":["json"]}');
  });

  test("that is read-only can be read from, and says why it cannot be written", async () => {
    const path = join(tempFolder(), "jobs.db");
    await (await openQueue(`sqlite:${path}`, { echo })).enqueue("echo");
    const queue = await openQueue(sqliteStore({ connection: connect(path, { readOnly: true }) }), {
      echo,
    });
    await expect(queue.enqueue("echo")).rejects.toThrow("is read-only");
    await expect(queue.work()).rejects.toThrow("is read-only");
    expect((await queue.stats()).waiting).toBe(1);
  });

  test("whose disk is full refuses whole, keeps a result until there is room, and is undamaged", async () => {
    const db = connect(join(tempFolder(), "jobs.db"));
    const big = "x".repeat(200_000);
    const queue = await openQueue(sqliteStore({ connection: db }), { echo, grow: () => big });
    const job = await queue.enqueue("grow");
    db.exec(`PRAGMA max_page_count = ${db.prepare("PRAGMA page_count").get().page_count + 5}`);
    const [refused, small] = await Promise.allSettled([
      queue.enqueueMany("echo", [1, big]),
      queue.enqueue("echo", 2),
    ]);
    expect(refused.reason).toMatchObject({
      code: "STORE",
      message: expect.stringContaining("disk is full"),
    });
    const errors = [];
    await queue.work({ onError: (error) => errors.push(error.message) });
    expect(await small.value.await()).toBe(2);
    expect([await stateOf(job), errors[0]]).toEqual(["running", refused.reason.message]);
    db.exec("PRAGMA max_page_count = 100000");
    expect(await job.await()).toBe(big);
    expect(await queue.stats()).toMatchObject({ enqueued: 2, finished: 2 });
    expect(db.prepare("PRAGMA integrity_check").get().integrity_check).toBe("ok");
  });
});

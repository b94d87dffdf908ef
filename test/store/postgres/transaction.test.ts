import pg from "pg";
import { describe, expect, test } from "vitest";
import { keyed, newJob, request } from "../../../src/testing/conformance/probe.js";
import { openQueue } from "../../support/queue.js";
import { connect, isSkipped, newUrl, openProbe, schemaOf, waitersOn } from "./support.js";

/** A store that would wait an hour for a lock, so that any wait fails the test, and an open transaction. */
async function begin(isolation = "READ COMMITTED") {
  const url = newUrl();
  const p = await openProbe({ url, timeout: "1h" });
  const user = await connect(url);
  await user.query(`BEGIN ISOLATION LEVEL ${isolation}`);
  const addIn = async (fields) =>
    (await p.store.enqueueIn(user, { jobs: [newJob(fields)] })).ids[0];
  return { p, user, addIn, schema: schemaOf(url) };
}

describe.skipIf(isSkipped)("an enqueue in the user's transaction", () => {
  test("adds its job at the commit, wakes a worker then, and leaves nothing after a rollback", async () => {
    const url = newUrl();
    const queue = await openQueue(url, { echo: (input) => input }, { pollInterval: "1h" });
    const user = await connect(url);
    await user.query("BEGIN");
    await queue.enqueue("echo", "dropped", { transaction: user, key: "k", unique: "u" });
    await user.query("ROLLBACK");
    const other = await openQueue(url, { echo: {} }, { pollInterval: "1h" });
    await queue.work();
    await user.query("BEGIN");
    const job = await other.enqueue("echo", "kept", { transaction: user, key: "k", unique: "u" });
    expect(await queue.stats()).toMatchObject({ enqueued: 0 });
    await user.query("COMMIT");
    expect(await job.await()).toBe("kept");
    expect(await queue.stats()).toMatchObject({ enqueued: 1, finished: 1 });
  });

  test("does not block the retry of a later job that took its key before the commit", async () => {
    const { p, user, addIn } = await begin();
    const committedLate = await addIn(keyed("k"));
    const holder = await p.add(keyed("k"));
    const claim = await p.take(holder);
    await user.query("COMMIT");
    await p.report(claim, { type: "retry", error: "0", delay: 0 });
    await p.expect([holder, committedLate], ["ready", "parked"]);
    await p.run(holder);
    expect(await p.claimIds()).toEqual([committedLate]);
  });

  test("refuses a pool, which would not be in the transaction", async () => {
    const { p } = await begin();
    await expect(p.store.enqueueIn(new pg.Pool(), { jobs: [] })).rejects.toMatchObject({
      code: "INVALID",
    });
  });

  test("accepts a client that is a function with a query method", async () => {
    const { p, user } = await begin();
    const callable = Object.assign(() => {}, { query: (text, values) => user.query(text, values) });
    const { ids } = await p.store.enqueueIn(callable, { jobs: [newJob()] });
    await user.query("COMMIT");
    expect(await p.claimIds()).toEqual(ids);
  });

  test.each(["READ COMMITTED", "SERIALIZABLE"])(
    "in %s holds up no one, and catches up with what happened meanwhile",
    async (isolation) => {
      const { p, user, addIn } = await begin(isolation);
      const [good, bad, removed] = await p.addMany(3);
      const holder = await p.add(keyed("k"));
      const duplicate = await p.add({ unique: "u" });
      const ids = [
        await addIn(),
        await addIn(keyed("k")),
        await addIn({ parents: [good] }),
        await addIn({ parents: [bad] }),
        await addIn({ parents: [removed] }),
      ];
      expect(await addIn({ unique: "u" })).toBe(duplicate);

      await p.run(good);
      await p.run(bad, "failed");
      await p.store.remove([removed]);
      for (const id of [holder, duplicate, await p.add(keyed("k")), await p.add()]) await p.run(id);
      await p.prune("cancelled", 0);
      await user.query("COMMIT");
      await p.expect(ids, ["ready", "ready", "ready", "PARENT_FAILED", "PARENT_FAILED"]);
      expect(await p.store.count({})).toMatchObject({ waiting: 3, finished: 5, failed: 3 });
    },
  );

  test("keeps a child whose finished parent is pruned before the commit", async () => {
    const { p, user, addIn } = await begin();
    const parent = await p.add();
    await p.run(parent);
    const child = await addIn({ parents: [parent] });
    expect(await p.prune("finished", 0)).toBe(1);
    await user.query("COMMIT");
    await p.expect([child], ["ready"]);
  });

  test("keeps only the duplicate that it debounces from starting, which then has its input", async () => {
    const { p, user, addIn } = await begin();
    const debounce = { unique: "u", uniqueMode: "debounce" };
    const duplicate = await p.add({ ...debounce, input: "1", runAt: { after: 1e6 } });
    const other = await p.add();
    expect(await addIn({ ...debounce, input: "2" })).toBe(duplicate);
    expect(await p.claimIds({ only: { id: duplicate, early: true } })).toEqual([]);
    expect(await p.claimIds()).toEqual([other]);
    expect(await p.store.update([{ id: duplicate, progress: 1 }])).toEqual([true]);
    await expect(p.store.remove([duplicate])).rejects.toMatchObject({ code: "UNAVAILABLE" });
    await user.query("COMMIT");
    expect(await p.claim()).toMatchObject([{ id: duplicate, input: "2" }]);
  });

  test("gives its input to a duplicate that is claimed before advance has reached the change", async () => {
    const { p, user, addIn } = await begin();
    const rerun = { unique: "u", uniqueMode: "rerun" };
    const duplicate = await p.add({ ...rerun, input: "1" });
    const backlog = Array.from({ length: 2000 }, (_, n) => newJob({ task: "u", ...keyed(`${n}`) }));
    await p.store.enqueueIn(user, { jobs: backlog });
    await addIn({ ...rerun, input: "2" });
    await user.query("COMMIT");
    expect(await p.store.exchange([], request())).toMatchObject({
      more: true,
      jobs: [{ id: duplicate, input: "2" }],
    });
  });

  test.each(["COMMIT", "ROLLBACK"])(
    "makes only the insertions with its unique name busy, until its %s",
    async (end) => {
      const { p, user, addIn } = await begin();
      const parent = await p.add();
      const own = await addIn({ unique: "u" });
      const rival = { jobs: [newJob(), newJob({ unique: "u", ...keyed("k") })] };
      const others = [{}, { unique: "v", ...keyed("k") }, { parents: [parent] }];
      const [before, ...after] = others.map((fields) => ({ jobs: [newJob(fields)] }));
      const insertions = [before, rival, ...after];
      const answers = await p.store.enqueue(insertions, "token");
      expect(answers.map(({ refused }) => refused)).toEqual([
        undefined,
        "busy",
        undefined,
        undefined,
      ]);
      expect(await p.store.stats()).toMatchObject({ enqueued: 4 });
      await p.run(answers[2].ids[0]);

      await user.query(end);
      expect(await p.store.enqueue(insertions, "token")).toEqual(answers);
      const [{ ids }] = await p.store.enqueue([rival], "new token");
      expect(ids[1] === own).toBe(end === "COMMIT");
      expect(await p.store.stats()).toMatchObject({ enqueued: 6 });
    },
  );

  test("makes an insertion busy whose name was in use before the transaction", async () => {
    const { p, addIn } = await begin();
    await p.add({ unique: "u" });
    await addIn({ unique: "u" });
    const rival = { jobs: [newJob({ unique: "u", uniqueMode: "debounce" })] };
    expect(await p.store.enqueue([rival, rival])).toEqual(Array(2).fill({ refused: "busy" }));
  });

  test("is not mistaken for a call of the store's own, which an enqueue waits for", async () => {
    const { p, user, schema } = await begin();
    await user.query(`INSERT INTO ${schema}.unique_names VALUES ('u', 0)`);
    const waiting = p.add({ unique: "u" });
    // Long enough for several of its short waits.
    await expect.poll(() => waitersOn(user)).toBe(1);
    await user.query("SELECT pg_sleep(0.1); COMMIT");
    await p.expect([await waiting], ["ready"]);
  });

  test("holds up neither a queue's other enqueues nor its workers", async () => {
    const url = newUrl();
    const queue = await openQueue(url, { echo: (input) => input });
    await queue.work();
    const user = await connect(url);
    await user.query("BEGIN");
    await queue.enqueue("echo", "dropped", { unique: "u", transaction: user });
    const rival = queue.enqueue("echo", "rival", { unique: "u", key: "a" });
    expect(await (await queue.enqueue("echo", "other", { key: "b" })).await()).toBe("other");
    await user.query("ROLLBACK");
    expect(await (await rival).await()).toBe("rival");
  });

  test("has its duplicate run, although that expires or its maker is cancelled before the commit", async () => {
    const url = newUrl();
    const clock = { now: Date.now() };
    const p = await openProbe({ url, timeout: "1h", now: () => clock.now });
    const maker = await p.add({ task: "u" });
    const ids = [
      await p.add({ unique: "a", input: "1", expires: { after: 10 } }),
      await p.add({ unique: "b", input: "1", maker }),
    ];
    const user = await connect(url);
    await user.query("BEGIN");
    const jobs = ["a", "b"].map((unique) => newJob({ unique, input: "2" }));
    expect(await p.store.enqueueIn(user, { jobs })).toMatchObject({ ids });
    clock.now += 10;
    await p.store.cancel([maker], null);
    await p.expect(ids, ["EXPIRED", "cancelled"]);
    await user.query("COMMIT");
    expect(await p.claim()).toMatchObject(ids.map((id) => ({ id, input: "1" })));
  });

  test("keeps an ended job of its unique name from being reopened", async () => {
    const { p, addIn } = await begin();
    const id = await p.add({ unique: "u" });
    await p.run(id);
    await addIn({ unique: "u" });
    expect(await p.claimIds({ only: { id, early: true, reopen: true } })).toEqual([]);
    await p.expect([id], ["finished"]);
  });

  test("fails, and adds no duplicate, if its snapshot is too old to see one", async () => {
    const { p, user, addIn } = await begin("REPEATABLE READ");
    await user.query("SELECT 1");
    await p.add({ unique: "u" });
    await expect(addIn({ unique: "u" })).rejects.toMatchObject({ cause: { code: "40001" } });
  });

  test("does not hold up a reset with the job that it debounces", async () => {
    const { p, addIn } = await begin();
    const debounce = { unique: "u", uniqueMode: "debounce" };
    const [id] = [await p.add(debounce), await p.add()];
    await addIn(debounce);
    await p.store.reset("all");
    expect(await p.store.list({}, null, 9)).toEqual([id]);
  });

  test("does not hold up a reset, and its job outlasts that", async () => {
    const { p, user, addIn } = await begin();
    await p.addMany(3, { notes: [["n", "1"]] });
    const id = await addIn();
    await p.store.reset("all");
    await user.query("COMMIT");
    expect(await p.store.list({}, null, 9)).toEqual([id]);
    expect(await p.store.stats()).toMatchObject({ enqueued: 1, counts: [{ count: 1 }] });
  });
});

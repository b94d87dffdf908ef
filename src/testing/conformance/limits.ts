import assert from "node:assert/strict";
import { assertHas, type Checks, keyed, newHeartbeat, newJob, request, task } from "./probe.js";

/** Keys, limits across workers, and unique jobs. */
export const limits: Checks = {
  async "jobs of one key run in order whatever their priority, and block no other key"(p) {
    const first = await p.add(keyed("a"));
    const second = await p.add({ ...keyed("a"), priority: 9, queue: "r", task: "u" });
    const other = await p.add({ ...keyed("b"), priority: 1 });
    const wanted = { queues: ["q", "r"], tasks: [task(), task({ name: "u" })] };
    assert.deepEqual(await p.claimIds(wanted), [other, first]);
    await p.expect([second], ["parked"]);
    await p.finish({ id: first, claim: 1 });
    assert.deepEqual(await p.claimIds(wanted), [second]);
  },

  async "a job keeps its key through a backoff and the loss of its worker"(p) {
    const [first = 0, second = 0] = await p.addMany(2, keyed("k"));
    await p.report(await p.take(first), { type: "retry", error: "0", delay: 100 });
    assert.deepEqual(await p.claimIds(), []);
    p.pass(100);
    assert.deepEqual(await p.claimIds(), [first]);
    p.pass(2000);
    await p.store.rescue(1e9);
    await p.expect([first, second], ["ready", "parked"]);
  },

  async "a key's order is the order of becoming ready"(p) {
    const parent = await p.add({ task: "u" });
    const holder = await p.add(keyed("k"));
    const child = await p.add({ ...keyed("k"), parents: [parent] });
    const later = await p.add({ ...keyed("k"), runAt: { after: 20 } });
    const sooner = await p.add({ ...keyed("k"), runAt: { after: 10 } });
    const now = await p.add(keyed("k"));
    p.pass(20);
    await p.finish(await p.take(parent, { tasks: [task({ name: "u" })] }));
    for (const id of [holder, now, sooner, later, child]) {
      assert.deepEqual(await p.claimIds(), [id]);
      await p.finish({ id, claim: 1 });
    }
  },

  async "a key lets in as many as its concurrency, one for each claim"(p) {
    const [a = 0, b, c] = await p.addMany(4, keyed("k", { concurrency: 2 }));
    assert.deepEqual([await p.claimIds(), await p.claimIds(), await p.claimIds()], [[a], [b], []]);
    await p.finish({ id: a, claim: 1 });
    assert.deepEqual([await p.claimIds(), await p.claimIds()], [[c], []]);
  },

  async "a key passes on when its job is cancelled, removed, expired or retried by hand"(p) {
    const expiring = await p.add({ ...keyed("k"), expires: { after: 10 } });
    const [cancelled = 0, removed = 0, retried = 0, last = 0] = await p.addMany(4, keyed("k"));
    p.pass(10);
    await p.expect([expiring, cancelled], ["EXPIRED", "ready"]);
    await p.store.cancel([cancelled], null);
    await p.store.remove([removed]);
    await p.store.retry([{ id: retried }]);
    await p.expect([retried, last], ["parked", "ready"]);
  },

  async "a cancelled job keeps its key and its task's slot until its worker lets go"(p) {
    const [first = 0, second] = await p.addMany(2, keyed("k"));
    const unkeyed = await p.add();
    const claim = await p.take(first);
    await p.store.cancel([first], null);
    assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 1 })] }), []);
    await p.expect([second ?? 0], ["parked"]);
    await p.report(claim, { type: "release", delay: 0 });
    assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 2 })] }), [second, unkeyed]);
    await p.expect([first], ["cancelled"]);
  },

  async "a key's rate counts every claim, retries included, and outlasts an empty key"(p) {
    const key = keyed("k", { concurrency: 9, rate: { limit: 2, per: 1000 } });
    const first = await p.add(key);
    await p.report(await p.take(first), { type: "retry", error: "0", delay: 0 });
    p.pass(400);
    await p.run(first);
    const [second, third] = await p.addMany(2, key);
    p.pass(599);
    assert.deepEqual(await p.claimIds(), []);
    p.pass(1);
    assert.deepEqual([await p.claimIds(), await p.claimIds()], [[second], []]);
    p.pass(400);
    assert.deepEqual(await p.claimIds(), [third]);
  },

  async "a task's limits hold back only that task"(p) {
    const [a, b, c] = await p.addMany(4, { priority: 1 });
    const other = await p.add({ task: "u" });
    assert.deepEqual(
      await p.claimIds({ count: 2, tasks: [task({ most: 1 }), task({ name: "u" })] }),
      [a, other],
    );
    assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 3 })] }), [b, c]);
  },

  async "a task's rate is a sliding window, and the worker is told when it reopens"(p) {
    const ids = await p.addMany(6);
    const tasks = [task({ rate: { limit: 3, per: 1000 } })];
    assert.deepEqual(await p.claimIds({ tasks, count: 1 }), ids.slice(0, 1));
    p.pass(600);
    assert.deepEqual(await p.claimIds({ tasks }), ids.slice(1, 3));
    p.pass(399);
    const { jobs, nextDue } = await p.store.exchange([], request({ tasks }));
    assert(jobs.length === 0 && nextDue !== null && nextDue <= p.now + 1);
    p.pass(1);
    assert.deepEqual(await p.claimIds({ tasks }), ids.slice(3, 4));
  },

  async "limits are exact when workers claim at the same moment"(p) {
    await p.addMany(20);
    await p.addMany(20, { task: "rated" });
    await Promise.all(Array.from({ length: 20 }, () => p.add({ task: "keyed", ...keyed("k") })));
    const rate = { limit: 5, per: 1000 };
    const tasks = [
      task({ concurrency: 3 }),
      task({ name: "rated", rate }),
      task({ name: "keyed" }),
    ];
    const workers = ["a", "b", "c", "d", "e", "f"];
    await Promise.all(workers.map((worker) => p.store.heartbeat(newHeartbeat(worker))));
    await Promise.all(workers.map((worker) => p.claim({ worker, tasks })));
    await p.claim({ tasks });
    const running = async (name: string) => (await p.store.count({ tasks: [name] })).running;
    assert.deepEqual(await Promise.all(["t", "rated", "keyed"].map(running)), [3, 5, 1]);
  },

  async "a unique job stands for its duplicates until it ends, in bulk and at the same moment too"(
    p,
  ) {
    const duplicates = await Promise.all(
      [1, 2, 3, 4, 5].map(() => p.add({ unique: "u", input: "1" })),
    );
    const [id = 0] = duplicates;
    assert.equal(new Set(duplicates).size, 1);
    await p.take(id);
    const [inserted] = await p.store.enqueue([
      { jobs: ["v", "u", "v"].map((unique) => newJob({ unique })) },
    ]);
    const fresh = inserted && "ids" in inserted ? inserted.ids[0] : id;
    assert.deepEqual(inserted, { ids: [fresh, id, fresh], existing: [1, 2] });
    await p.finish({ id, claim: 1 });
    const next = await p.add({ unique: "u" });
    assert(next > id);
    assert.deepEqual(await p.store.retry([{ id }, { id: next }]), [
      { refused: "not-unique", id: next },
      null,
    ]);
  },

  async "a job that failed for its parent is not revived beside a duplicate"(p) {
    const parent = await p.add();
    const child = await p.add({ parents: [parent], unique: "u" });
    await p.run(parent, "failed");
    const duplicate = await p.add({ unique: "u" });
    await p.store.retry([{ id: parent }]);
    await p.expect([child, duplicate], ["PARENT_FAILED", "ready"]);
  },

  async "a debounced job takes the latest input and starts its delay again"(p) {
    const debounce = {
      unique: "u",
      uniqueMode: "debounce",
      runAt: { after: 100 },
      ...keyed("k"),
    } as const;
    const id = await p.add({ ...debounce, input: "1" });
    p.pass(100);
    await p.expect([id], ["ready"]);
    assert.equal(await p.add({ ...debounce, input: "2" }), id);
    assertHas(await p.job(id), { status: "delayed", runAt: p.now + 100, input: "2" });
    p.pass(100);
    assert.deepEqual(await p.claimIds(), [id]);
  },

  async "triggers during a run cause exactly one more run, with the latest input"(p) {
    const trigger = (input: string) =>
      p.add({ unique: "u", uniqueMode: "rerun", input, ...keyed("k") });
    const first = await trigger("1");
    assert.equal(await trigger("2"), first);
    assertHas((await p.claim())[0], { id: first, input: "2" });
    const [second = 0, ...same] = await Promise.all(["3", "3", "3"].map(trigger));
    assert.deepEqual([...same, await trigger("4")], [second, second, second]);
    assert.deepEqual(await p.claimIds(), []);
    await p.finish({ id: first, claim: 1 });
    assertHas((await p.claim())[0], { id: second, input: "4" });
  },
};

import assert from "node:assert/strict";
import { HOUR } from "../../store/index.js";
import {
  assertHas,
  type Checks,
  keyed,
  newHeartbeat,
  newJob,
  type Probe,
  request,
  task,
} from "./probe.js";

const RELEASE = { type: "release", delay: 0 } as const;

const CHANGES = {
  retried: (p: Probe, id: number) => p.store.retry([{ id }]),
  removed: (p: Probe, id: number) => p.store.remove([id]),
};

const LEASE_ENDS = {
  reports: (p: Probe, id: number) => p.report({ id, claim: 1 }, RELEASE),
  "says that it has no such claim": (p: Probe) =>
    p.store.heartbeat(newHeartbeat("first", { round: 1 })),
  leaves: (p: Probe) => p.store.unregister("first"),
  async "is lost"(p: Probe) {
    p.pass(2000);
    await p.store.heartbeat(newHeartbeat("w"));
    assert.deepEqual(await p.store.rescue(1e9), { workers: 1, jobs: 0 });
  },
};

const leaseChecks = Object.entries(CHANGES).flatMap(([changed, change]) =>
  Object.entries(LEASE_ENDS).map(([ends, end]) => [
    `a job that is cancelled and ${changed} keeps its key and its task's slot until its worker ${ends}`,
    async (p: Probe) => {
      const [first = 0, second] = await p.addMany(2, keyed("k"));
      const unkeyed = await p.add();
      await p.store.heartbeat(newHeartbeat("first"));
      await p.take(first, { worker: "first" });
      await p.store.cancel([first], null);
      assert.deepEqual(await change(p, first), [null]);
      assert.deepEqual((await p.store.inbox("first", [])).running, []);
      assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 1 })] }), []);
      await p.expect([second ?? 0], ["parked"]);
      await end(p, first);
      assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 2 })] }), [second, unkeyed]);
    },
  ]),
);

async function takeAll({ store }: Probe) {
  assert(store.takeEndings, "The store has no takeEndings");
  return (await store.takeEndings()).sort((a, b) => a.id - b.id);
}

/**
 * What remains after a job ends: its lease, its record for `takeEndings`, and a result that others
 * will read.
 */
export const endings: Checks = {
  ...Object.fromEntries(leaseChecks),

  async "the report of an old claim ends only that claim's lease"(p) {
    const id = await p.add();
    const old = await p.take(id);
    await p.store.cancel([id], null);
    await p.store.retry([{ id }]);
    const current = await p.take(id);
    const other = await p.add();
    assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 2 })] }), []);
    assert.equal(await p.finish(old), false);
    assert.deepEqual(await p.claimIds({ tasks: [task({ concurrency: 2 })] }), [other]);
    assert.equal(await p.finish(current), true);
  },

  async "a step that ends after a cancellation is stored, while its claim has the lease"(p) {
    const id = await p.add();
    const claim = await p.take(id);
    await p.store.cancel([id], null);
    assert.deepEqual(await p.store.update([{ ...claim, step: ["a", "1"], progress: 5 }]), [false]);
    await p.report(claim, RELEASE);
    assert.deepEqual(await p.store.update([{ ...claim, step: ["b", "2"] }]), [false]);
    assertHas(await p.job(id), { steps: [["a", "1"]], progress: 0 });
  },

  async "each job that the store ends by itself is given once"(p) {
    const expired = await p.add({ expires: { after: 1 }, queue: "r" });
    const child = await p.add({ parents: [expired] });
    const [maker = 0, lost = 0, failed = 0] = await p.addMany(3);
    const made = await p.add({ maker, task: "u" });
    await p.run(failed, "failed");
    const lateChild = await p.add({ parents: [failed] });
    await p.take(lost, { tasks: [task({ maxLosses: 0 })] });
    await p.store.cancel([maker], '"why"');
    p.pass(2000);
    await p.store.rescue(1e9);
    await p.settle();
    assert.equal((await p.store.exchange([], null)).hasEndings, true);
    const common = { task: "t", queue: "q", reason: null };
    assert.deepEqual(await takeAll(p), [
      { ...common, id: expired, queue: "r", failure: "EXPIRED" },
      { ...common, id: child, failure: "PARENT_FAILED" },
      { ...common, id: lost, failure: "WORKER_LOST" },
      { ...common, id: made, task: "u", failure: null, reason: '"why"' },
      { ...common, id: lateChild, failure: "PARENT_FAILED" },
    ]);
    assert.deepEqual(await takeAll(p), []);
    assert.equal((await p.store.exchange([], null)).hasEndings, undefined);
  },

  async "endings outlast their jobs, come in bounded steps, and are forgotten after a day"(p) {
    const ids = await p.addMany(3000, { expires: { after: 1 } });
    p.pass(1);
    await p.settle();
    await p.store.remove(ids.slice(0, 500));
    const taken = await takeAll(p);
    assert(taken.length <= 2000 && taken[0]?.id === ids[0]);
    p.pass(25 * HOUR);
    await p.prune("finished", 0);
    assert.deepEqual(await takeAll(p), []);
  },

  async "pruning keeps the jobs that a step has enqueued until its job has finished"(p) {
    const [duplicate, reader] = [await p.add({ unique: "u" }), await p.add()];
    const claim = await p.take(reader);
    const jobs = [newJob({ maker: reader }), newJob({ unique: "u" })];
    const [made = 0] = await p.insert({ jobs, step: { ...claim, name: "s" } });
    const plain = await p.add({ maker: reader });
    for (const id of [duplicate, made, plain]) await p.run(id);
    await p.report(claim, { type: "failed", error: "0" });
    assert.equal(await p.prune("finished", 0), 1);
    await p.expect([duplicate, made, plain], ["finished", "finished", "missing"]);
    await p.store.retry([{ id: reader }]);
    assert.equal(await p.prune("finished", 0), 0);
    await p.run(reader);
    assert.equal(await p.prune("finished", 0), 3);
  },

  async "pruning lets go of the jobs of a step that is gone"(p) {
    const [removed = 0, rerun = 0] = await p.addMany(2);
    for (const id of [removed, rerun]) {
      const claim = await p.take(id);
      const [made = 0] = await p.insert({ jobs: [newJob()], step: { ...claim, name: "s" } });
      await p.run(made);
      await (id === rerun ? p.finish(claim) : p.report(claim, RELEASE));
    }
    await p.store.remove([removed]);
    await p.store.retry([{ id: rerun }]);
    assert.equal(await p.prune("finished", 0), 2);
  },

  async "a claim, a read and a list of outcomes keep to maxBytes, and give at least one job"(p) {
    const text = JSON.stringify("x".repeat(9998));
    const ids = await p.addMany(5, { input: text });
    const claim = async (maxBytes: number) =>
      (await p.store.exchange([], request({ maxBytes }))).jobs;
    const claimed = [await claim(1), await claim(25_000), await claim(1e6)];
    assert.deepEqual(
      claimed.map(({ length }) => length),
      [1, 2, 2],
    );
    for (const job of claimed.flat()) await p.finish(job, text);

    for (const [maxBytes, whole] of [
      [1, 1],
      [25_000, 2],
      [1e6, 5],
    ] as const) {
      const outcomes = await p.store.outcomes(ids, maxBytes);
      assert.equal(outcomes.filter(({ result, isCut }) => result === text && !isCut).length, whole);
      assert.equal(
        outcomes.filter(({ result, isCut }) => result === null && isCut).length,
        5 - whole,
      );
    }
    for (const [maxBytes, whole] of [
      [1, 1],
      [45_000, 2],
      [1e6, 5],
    ] as const) {
      const { jobs, unread = 0 } = await p.store.read(ids, maxBytes);
      assert.deepEqual([jobs.map(({ id }) => id), unread], [ids.slice(0, whole), 5 - whole]);
    }
  },
};

import assert from "node:assert/strict";
import { assertHas, type Checks, newHeartbeat, request, task, toIds } from "./probe.js";

/** Which jobs a worker gets, and what happens when the worker is lost. */
export const claims: Checks = {
  async "the highest priority goes first and then the oldest, across queues and tasks"(p) {
    const low = await p.add({ priority: -1 });
    const first = await p.add({ queue: "r" });
    const second = await p.add({ task: "u" });
    const high = await p.add({ priority: 0.5, queue: "r", task: "u" });
    await p.add({ task: "unknown", priority: 9 });
    await p.add({ queue: "unknown", priority: 9 });
    const wanted = { queues: ["q", "r"], tasks: [task(), task({ name: "u" })] };
    assert.deepEqual(await p.claimIds({ ...wanted, count: 3 }), [high, first, second]);
    assert.deepEqual(await p.claimIds(wanted), [low]);
  },

  async "in strict order an earlier queue goes before any priority"(p) {
    const later = await p.add({ queue: "r", priority: 9 });
    const earlier = await p.add();
    assert.deepEqual(await p.claimIds({ queues: ["q", "r"], strictOrder: true }), [earlier, later]);
  },

  async "spare slots take only jobs at or above the minimum priority"(p) {
    const [low] = await p.addMany(2);
    const [a, b, c] = await p.addMany(3, { priority: 1 });
    assert.deepEqual(await p.claimIds({ count: 1, spare: 1 }), [a, b]);
    assert.deepEqual(await p.claimIds({ count: 0, spare: 5 }), [c]);
    assert.deepEqual(await p.claimIds({ count: 1, spare: 5 }), [low]);
  },

  async "a delayed job is not claimed early, and the worker is told when it is due"(p) {
    const id = await p.add({ runAt: { after: 100 } });
    p.pass(99);
    const { jobs, nextDue } = await p.store.exchange([], request());
    assert(jobs.length === 0 && nextDue !== null && nextDue <= p.now + 1);
    p.pass(1);
    assert.deepEqual(toIds((await p.store.exchange([], request())).jobs), [id]);
    assertHas(await p.store.exchange([], request()), { nextDue: null, more: false });
  },

  async "a paused queue gives no jobs until it is resumed"(p) {
    const paused = await p.add();
    const other = await p.add({ queue: "r" });
    await p.store.setPaused("q", true);
    await p.store.setPaused("q", true);
    assert.deepEqual(await p.claimIds({ queues: ["q", "r"] }), [other]);
    assertHas(await p.store.stats(), { paused: ["q"] });
    await p.store.setPaused("q", false);
    assert.deepEqual(await p.claimIds(), [paused]);
  },

  async "one job can be claimed by id from any queue, and early if asked"(p) {
    await p.add();
    const id = await p.add({ queue: "r", runAt: { after: 100 } });
    const blocked = await p.add({ parents: [id] });
    await p.store.setPaused("r", true);
    assert.deepEqual(await p.claimIds({ only: { id, early: false } }), []);
    assert.deepEqual(await p.claimIds({ only: { id: blocked, early: true } }), []);
    assert.deepEqual(await p.claimIds({ only: { id, early: true }, tasks: [] }), []);
    assert.deepEqual(await p.claimIds({ only: { id, early: true } }), [id]);
  },

  async "a lender gets one job that it made, and none of the backlog"(p) {
    const [maker = 0, childless = 0] = await p.addMany(3);
    await p.add({ maker, task: "unknown" });
    const [first, second] = await p.addMany(2, { maker });
    const lent = await p.claim({ count: 0, lenders: [childless, maker] });
    assert.deepEqual(
      lent.map(({ id, lender }) => [id, lender]),
      [[first, maker]],
    );
    assert.deepEqual(await p.claimIds({ count: 0, lenders: [maker] }), [second]);
  },

  async "competing workers never get the same job"(p) {
    const ids = await p.addMany(200);
    const workers = ["a", "b", "c", "d"];
    const drain = async (worker: string) => {
      await p.store.heartbeat(newHeartbeat(worker));
      const mine: number[] = [];
      for (let got = -1; got !== 0; ) {
        const claimed = await p.claimIds({ worker, count: 7 });
        got = claimed.length;
        mine.push(...claimed);
      }
      return mine;
    };
    const claimed = (await Promise.all(workers.map(drain))).flat();
    assert.deepEqual(
      claimed.sort((a, b) => a - b),
      ids,
    );
  },

  async "a worker that is not registered gets no jobs"(p) {
    await p.add();
    assertHas(await p.store.exchange([], request({ worker: "x" })), {
      registered: false,
      jobs: [],
    });
  },

  async "a heartbeat frees the claims that never reached its worker, but not later ones"(p) {
    const [held = 0, lost = 0, later = 0] = await p.addMany(3);
    const holding = [await p.take(held, { round: 1 })];
    await p.take(lost, { round: 2 });
    await p.take(later, { round: 3 });
    await p.store.heartbeat(newHeartbeat("w", { round: 2, holding }));
    await p.expect([held, lost, later], ["running", "ready", "running"]);
    assertHas(await p.job(lost), { losses: 0, spent: 0 });
  },

  async "a lost worker's job returns without spending an attempt, and its writes are refused"(p) {
    const id = await p.add();
    const stale = await p.take(id);
    p.pass(1000);
    assert.deepEqual(await p.store.rescue(1e9), { workers: 0, jobs: 0 });
    p.pass(1);
    await p.store.heartbeat(newHeartbeat("b"));
    assert.deepEqual(await p.store.rescue(999), { workers: 0, jobs: 0 });
    assert.deepEqual(await p.store.rescue(1000), { workers: 1, jobs: 1 });
    assertHas(await p.job(id), { status: "ready", losses: 1, spent: 0 });
    const fresh = await p.take(id, { worker: "b" });
    assert.deepEqual(await p.store.update([{ ...stale, notes: [["a", "1"]] }]), [false]);
    assert.equal(await p.finish(stale, '"stale"'), false);
    assert.equal(await p.finish(fresh, '"fresh"'), true);
    assert.equal(await p.report(stale, { type: "failed", error: "0" }), false);
    assertHas(await p.job(id), { result: '"fresh"', notes: [], errors: [] });
  },

  async "a job lost twice is a suspect, claimed one at a time, and fails past its cap"(p) {
    const [a = 0, b = 0] = await p.addMany(2);
    const tasks = [task({ maxLosses: 2 })];
    const loseWorker = async () => {
      p.pass(2000);
      await p.store.rescue(1e9);
      await p.store.heartbeat(newHeartbeat("w"));
    };
    for (let loss = 0; loss < 2; loss++) {
      assert.deepEqual(await p.claimIds({ tasks }), [a, b]);
      await loseWorker();
    }
    const [c, d] = await p.addMany(2);
    assert.deepEqual(await p.claimIds({ tasks, suspect: false, count: 1 }), [c]);
    assert.deepEqual(await p.claimIds({ tasks, count: 2 }), [a, d]);
    await loseWorker();
    await p.expect([a, b], ["WORKER_LOST", "ready"]);
  },

  async "with a cap of 0 a lost job never runs again"(p) {
    const { id } = await p.take(await p.add(), { tasks: [task({ maxLosses: 0 })] });
    p.pass(2000);
    await p.store.rescue(1e9);
    await p.expect([id], ["WORKER_LOST"]);
  },

  async "unregistering frees a worker's jobs without a loss"(p) {
    const { id } = await p.take(await p.add());
    await p.store.unregister("w");
    assertHas(await p.job(id), { status: "ready", losses: 0 });
    assert.deepEqual(await p.store.workers(), []);
  },

  async "workers are listed newest first, with their status and jobs"(p) {
    const started = p.now;
    const { id } = await p.take(await p.add());
    p.pass(5);
    await p.store.heartbeat(newHeartbeat("b"));
    await p.store.heartbeat(newHeartbeat("w", { status: '{"a":1}' }));
    const [newer, older] = await p.store.workers();
    assertHas(newer, { id: "b", host: "h", pid: 1, missingAfter: 1000, jobs: [] });
    assertHas(older, { id: "w", status: '{"a":1}', started, lastHeartbeat: p.now, jobs: [id] });
    assert(newer && older && newer.serial > older.serial);
  },

  async "a command stays in an inbox until it is done, beside the claims still running"(p) {
    await p.store.heartbeat(newHeartbeat("b"));
    const [first, second] = [
      { id: "z", body: "1" },
      { id: "a", body: "2" },
    ];
    assert.equal(await p.store.broadcast(first, null), 2);
    assert.equal(await p.store.broadcast(second, ["w", "nobody"]), 1);
    const running = [await p.take(await p.add())];
    await p.store.cancel([(await p.take(await p.add())).id], null);
    assert.deepEqual(await p.store.inbox("w", []), { commands: [first, second], running });
    assert.deepEqual(await p.store.inbox("w", ["z"]), { commands: [second], running });
    assert.deepEqual(await p.store.inbox("b", []), { commands: [first], running: [] });
    assert.deepEqual(await p.store.inbox("nobody", []), { commands: [], running: [] });
  },
};

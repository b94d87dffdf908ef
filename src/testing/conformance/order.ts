import assert from "node:assert/strict";
import { assertHas, type Checks, keyed, newHeartbeat, newJob, task, toIds } from "./probe.js";

const RELEASE = { type: "release", delay: 0 } as const;
const UNSTARTED = { ...RELEASE, cause: "unstarted" } as const;

/** The order of claims, and how a claim is undone when its handler was never called. */
export const order: Checks = {
  async "jobs are claimed by priority, and then by when they fell due"(p) {
    const late = await p.add({ runAt: { after: 20 } });
    const soon = await p.add({ runAt: { after: 10 } });
    p.pass(5);
    const fresh = await p.add();
    const urgent = await p.add({ priority: 1, runAt: { after: 50 } });
    p.pass(50);
    assert.deepEqual(await p.claimIds(), [urgent, fresh, soon, late]);
  },

  async "a time in the past is now, so it lets no job ahead"(p) {
    const [first = 0, retried = 0] = await p.addMany(2);
    p.pass(1);
    const backdated = await p.add({ runAt: { at: 0 } });
    await p.store.retry([{ id: retried, runAt: { at: 0 } }]);
    assertHas(await p.job(backdated), { runAt: p.now });
    assert.deepEqual(await p.claimIds(), [first, backdated, retried]);
  },

  async "jobs that snooze or retry at once take turns, though the clock stands still"(p) {
    const [a, b, c] = await p.addMany(3);
    const claimed = [];
    for (let turn = 0; turn < 6; turn++) {
      const [job] = await p.claim({ count: 1 });
      assert(job);
      claimed.push(job.id);
      await p.report(job, turn % 2 ? RELEASE : { type: "retry", error: "0", delay: 0 });
    }
    assert.deepEqual(claimed, [a, b, c, a, b, c]);
  },

  async "a job that is interrupted, left behind or lost keeps its place"(p) {
    const [stopped = 0, left = 0, lost = 0, last] = await p.addMany(4);
    for (const worker of ["leaving", "dying"]) await p.store.heartbeat(newHeartbeat(worker));
    const claim = await p.take(stopped);
    await p.take(left, { worker: "leaving" });
    await p.take(lost, { worker: "dying" });
    p.pass(2000);
    await p.store.heartbeat(newHeartbeat("w"));
    await p.report(claim, { ...RELEASE, cause: "interrupted" });
    await p.store.unregister("leaving");
    await p.store.rescue(1e9);
    assert.deepEqual(await p.claimIds(), [stopped, left, lost, last]);
  },

  async "a claim that never started spends no rate and keeps its place"(p) {
    const [first = 0, second] = await p.addMany(3);
    const tasks = [task({ rate: { limit: 2, per: 1000 } })];
    const claim = await p.take(first, { tasks });
    p.pass(10);
    await p.report(claim, UNSTARTED);
    assertHas(await p.job(first), { started: null, status: "ready" });
    assert.deepEqual(await p.claimIds({ tasks }), [first, second]);
  },

  async "a claim that never started leaves a job able to expire, and to take a new input"(p) {
    const expiring = await p.add({ expires: { after: 10 } });
    const unique = await p.add({ unique: "u", input: "1" });
    const claims = [await p.take(expiring), await p.take(unique)];
    p.pass(10);
    for (const claim of claims) await p.report(claim, UNSTARTED);
    assert.equal(await p.add({ unique: "u", uniqueMode: "rerun", input: "2" }), unique);
    await p.expect([expiring], ["EXPIRED"]);
  },

  async "a claim that never started does not undo an earlier start"(p) {
    const id = await p.add({ expires: { after: 10 } });
    const started = p.now;
    await p.report(await p.take(id), RELEASE);
    p.pass(20);
    await p.report(await p.take(id), UNSTARTED);
    assertHas(await p.job(id), { started, status: "ready" });
  },

  async "a claim that never started gives back its key's rate, and is first in line again"(p) {
    const key = keyed("k", { concurrency: 9, rate: { limit: 1, per: 1000 } });
    const [first = 0] = await p.addMany(2, key);
    await p.report(await p.take(first), UNSTARTED);
    assert.deepEqual([await p.claimIds(), await p.claimIds()], [[first], []]);
  },

  async "a claim that never reached its worker counts for nothing"(p) {
    const id = await p.add({ expires: { after: 10 } });
    await p.take(id);
    p.pass(10);
    await p.store.heartbeat(newHeartbeat("w", { round: 1 }));
    await p.expect([id], ["EXPIRED"]);
  },

  async "a claim says which jobs must not wait for a slot"(p) {
    await p.add();
    const expiring = await p.add({ expires: { after: 10 } });
    const rated = await p.add(keyed("k", { rate: { limit: 9, per: 1 } }));
    const urgent = async () => (await p.claim()).filter((job) => job.mustStartNow);
    assert.deepEqual(toIds(await urgent()), [expiring, rated]);
    await p.report({ id: expiring, claim: 1 }, RELEASE);
    assert.deepEqual(await urgent(), []);
  },

  async "a shorter rate applies at once to the claims that were made under a longer one"(p) {
    const ids = await p.addMany(4);
    const per = (ms: number) => ({ tasks: [task({ rate: { limit: 2, per: ms } })] });
    assert.deepEqual(await p.claimIds(per(86_400_000)), ids.slice(0, 2));
    p.pass(999);
    assert.deepEqual(await p.claimIds(per(1000)), []);
    p.pass(1);
    assert.deepEqual(await p.claimIds(per(1000)), ids.slice(2));
  },

  async "a job that nobody claims takes one hold on its key, and blocks only its own queue and task"(
    p,
  ) {
    const key = keyed("k", { concurrency: 2 });
    const stuck = await p.addMany(2, { ...key, task: "unknown" });
    const [first = 0, second] = await p.addMany(2, key);
    assert.deepEqual([await p.claimIds(), await p.claimIds()], [[first], []]);
    await p.finish({ id: first, claim: 1 });
    assert.deepEqual(await p.claimIds(), [second]);
    await p.expect(stuck, ["ready", "parked"]);
    assert.deepEqual(await p.store.keyHolders?.("k"), [stuck[0], second]);
  },

  async "a job that holds its key runs again ahead of an earlier job that waits for that key"(p) {
    const tasks = [task(), task({ name: "u" })];
    for (const concurrency of [1, 2]) {
      const name = `limited to ${concurrency}`;
      const [first = 0, waiting = 0] = await p.addMany(2, keyed(name, { concurrency }));
      const holder = await p.add({ ...keyed(name, { concurrency: 2 }), task: "u" });
      const firstClaim = await p.take(first);
      for (const report of [UNSTARTED, RELEASE, { type: "retry", error: "0", delay: 5 } as const]) {
        await p.report(await p.take(holder, { tasks }), report);
        p.pass(5);
        await p.expect([waiting, holder], ["parked", "ready"]);
      }
      await p.finish(await p.take(holder, { tasks }));
      await p.finish(firstClaim);
      await p.run(waiting);
    }
  },

  async "a key's rate holds across its queues and tasks"(p) {
    const key = keyed("k", { concurrency: 9, rate: { limit: 1, per: 1000 } });
    const [first, second] = [await p.add(key), await p.add({ ...key, task: "u" })];
    const tasks = [task(), task({ name: "u" })];
    assert.deepEqual([await p.claimIds({ tasks }), await p.claimIds({ tasks })], [[first], []]);
    await p.expect([second], ["delayed"]);
    p.pass(1000);
    assert.deepEqual(await p.claimIds({ tasks }), [second]);
  },

  async "an ended job is reopened and claimed in one step"(p) {
    const id = await p.add(keyed("k"));
    await p.run(id, "failed");
    assert.deepEqual(await p.claimIds({ only: { id, early: true } }), []);
    const [job] = await p.claim({ only: { id, early: true, reopen: true } });
    assertHas(job, { id, claim: 2, spent: 0, wasReopened: true });
    assertHas(await p.job(id), { status: "running", retries: 1, result: null });
  },

  async "a delayed or ended job that cannot be claimed at once is left as it was"(p) {
    const parent = await p.add({ task: "u" });
    await p.run(await p.add({ task: "t", ...keyed("rated", { rate: { limit: 9, per: 1000 } }) }));
    const obstacles = [keyed("held"), keyed("rated", { rate: { limit: 1, per: 1000 } }), {}];
    const ended = await p.insert({
      jobs: [...obstacles, { unique: "u" }, { parents: [parent] }].map((fields) => newJob(fields)),
    });
    await p.store.cancel(ended, '"no"');
    await p.take(await p.add(keyed("held")));
    await p.add({ unique: "u", queue: "r" });
    const delayed = await p.insert({
      jobs: obstacles.map((fields) => newJob({ ...fields, runAt: { after: 5000 } })),
    });
    await p.settle();
    const before = await p.store.read([...ended, ...delayed]);
    for (const id of [...ended, ...delayed]) {
      const concurrency = id === ended[2] || id === delayed[2] ? 1 : null;
      const only = { id, early: true, reopen: true };
      assert.deepEqual(await p.claimIds({ only, tasks: [task({ concurrency })] }), []);
    }
    assert.deepEqual(await p.store.read([...ended, ...delayed]), before);
  },
};

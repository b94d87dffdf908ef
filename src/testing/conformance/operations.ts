import assert from "node:assert/strict";
import { HOUR, type JobFilter, zeroCounts } from "../../store/index.js";
import { assertHas, type Checks, keyed, newJob } from "./probe.js";

/** Lists, statistics, pruning, locks and schedules. */
export const operations: Checks = {
  async "jobs are listed newest first and counted, by any mix of filters"(p) {
    const a = await p.add({ notes: [["x.y", "1"]], batch: "b" });
    const b = await p.add({
      queue: "r",
      notes: [
        ["__proto__", "1"],
        ["x.y", "1"],
      ],
    });
    const c = await p.add({ task: "u", batch: "b", runAt: { after: 10 } });
    const d = await p.add({ batch: "other" });
    const e = await p.add({ notes: [["gone", "1"]] });
    await p.store.update([
      {
        id: e,
        notes: [
          ["gone", null],
          ["late", "1"],
        ],
      },
    ]);
    await p.run(a);
    await p.take(d);
    const cases: Array<[JobFilter, number[]]> = [
      [{}, [e, d, c, b, a]],
      [{ ids: [a, c, c, 987_654] }, [c, a]],
      [{ states: ["waiting"] }, [e, c, b]],
      [{ states: ["running", "finished"] }, [d, a]],
      [{ queues: ["r", "none"] }, [b]],
      [{ tasks: ["t"], queues: ["q"], states: ["waiting", "running"] }, [e, d]],
      [{ notes: ["x.y", "__proto__", "late"] }, [e, b, a]],
      [{ notes: ["x", "gone"] }, []],
      [{ notes: ["x.y"], states: ["finished"], queues: ["q"] }, [a]],
      [{ batch: "b" }, [c, a]],
      [{ batch: "b", states: ["waiting"], tasks: ["u"] }, [c]],
      [{ states: [] }, []],
    ];
    for (const [filter, ids] of cases) {
      const total = Object.values(await p.store.count(filter)).reduce((sum, n) => sum + n);
      assert.deepEqual(
        [filter, await p.store.list(filter, null, 10), total],
        [filter, ids, ids.length],
      );
      assert.deepEqual(await p.store.list(filter, ids[0] ?? null, 1), ids.slice(1, 2));
    }
    assert.deepEqual(await p.store.count({ batch: "b" }), {
      ...zeroCounts(),
      waiting: 1,
      finished: 1,
    });
  },

  async "stats count every status by queue and task, and all jobs ever added"(p) {
    const [done = 0, running = 0, removed = 0] = await p.addMany(3);
    await p.run(done);
    await p.take(running);
    await p.store.remove([removed]);
    const readyAt = p.now;
    await p.addMany(2, { queue: "r", ...keyed("k"), priority: -1 });
    p.pass(10);
    await p.add({ queue: "r" });
    await p.add({ task: "u", parents: [running] });
    await p.add({ task: "u", runAt: { after: 10 } });
    const { counts, ...stats } = await p.store.stats();
    assert.deepEqual(
      counts.map(({ queue, task, status, count }) => `${queue} ${task} ${status} ${count}`).sort(),
      [
        "q t finished 1",
        "q t running 1",
        "q u blocked 1",
        "q u delayed 1",
        "r t parked 1",
        "r t ready 2",
      ],
    );
    assertHas(stats, { now: p.now, enqueued: 8, readySince: [["r", readyAt]], paused: [] });
  },

  async "history counts ends by the hour, and pruning does not rewrite it"(p) {
    const [a = 0, b = 0, c = 0, d = 0] = await p.addMany(4);
    const hour = p.now - (p.now % HOUR);
    await p.run(a);
    await p.run(b, "failed");
    await p.store.cancel([c], null);
    p.pass(23 * HOUR);
    await p.report(await p.take(d), { type: "retry", error: "0", delay: 0 });
    await p.run(d);
    assert.equal(await p.prune("finished", 0), 2);
    const { hours } = await p.store.history();
    assert.deepEqual(
      hours.sort((x, y) => x.hour - y.hour),
      [
        { hour, finished: 1, failed: 1 },
        { hour: hour + 23 * HOUR, finished: 1, failed: 0 },
      ],
    );
  },

  async "pruning takes old jobs of one state, but no parent that a child needs"(p) {
    const [old = 0, needed = 0, failed = 0, young = 0, leased = 0] = await p.addMany(5);
    const child = await p.add({ parents: [needed] });
    for (const id of [old, needed]) await p.run(id);
    await p.run(failed, "failed");
    await p.store.cancel([(await p.take(leased)).id], null);
    p.pass(100);
    await p.run(young);
    assert.deepEqual([await p.prune("finished", 100), await p.prune("cancelled", 0)], [1, 0]);
    await p.expect([old, needed, failed, young], ["missing", "finished", "failed", "finished"]);
    await p.run(child);
    assert.equal(await p.prune("finished", 100), 1);
  },

  async "pruning gets past thousands of jobs that it has to keep"(p) {
    const kept = await p.addMany(1500);
    await p.add({ parents: kept, lax: true });
    const ids = [...(await p.addMany(1200)), ...(await p.addMany(5, { queue: "a" }))];
    for (let from = 0; from < 3000; from += 500) {
      await p.store.cancel([...kept, ...ids].slice(from, from + 500), null);
    }
    await p.settle();
    assert.equal(await p.prune("cancelled", 0), 1205);
  },

  async "a lock is shared up to its limit, lapses, and is released only by its owner"(p) {
    const { store } = p;
    const racing = await Promise.all(
      ["a", "b", "c", "d"].map((owner) => store.lock("race", owner, 100, 2)),
    );
    assert.equal(racing.filter(Boolean).length, 2);
    assert.deepEqual([await store.lock("l", "a", 0, 1), await store.locks(["l"])], [true, []]);
    assert.equal(await store.lock("l", "a", 100, 1), true);
    assert.deepEqual([await store.lock("l", "b", 0, 1), await store.unlock("l", "b")], [false, 0]);
    p.pass(50);
    assert.equal(await store.lock("l", "a", 100, 0), true);
    assert.deepEqual(await store.locks(["l"]), [{ name: "l", owner: "a", expires: p.now + 100 }]);
    p.pass(100);
    assert.deepEqual([await store.locks(null), await store.lock("l", "a", 100, 0)], [[], false]);
    for (const owner of ["b", "c", "d"]) await store.lock("l", owner, 100, 3);
    assert.deepEqual([await store.unlock("l", "b"), await store.unlock("l", null)], [1, 2]);
  },

  async "of those who fire a schedule at one version, one adds its job"(p) {
    const record = {
      name: "s",
      version: "1",
      definition: "{}",
      nextRun: p.now + 50,
      lastRun: null,
    };
    await p.insert({ jobs: [], schedule: { record, replaces: null } });
    const paused = { ...record, name: "paused", nextRun: null };
    await p.insert({ jobs: [], schedule: { record: paused, replaces: null } });
    assert.deepEqual(await p.store.schedules({ dueWithin: 49 }), { now: p.now, schedules: [] });
    assert.deepEqual((await p.store.schedules({ dueWithin: 50 })).schedules, [record]);
    const next = { ...record, version: "2", lastRun: p.now };
    const fire = (replaces: string | null) =>
      p.store.enqueue([{ jobs: [newJob()], schedule: { record: next, replaces } }]);
    const answers = (await Promise.all(["1", "1", "1", null].map(fire))).flat();
    assert.deepEqual(
      answers.filter((answer) => "refused" in answer),
      Array(3).fill({ refused: "changed" }),
    );
    assert.equal((await p.store.count({})).waiting, 1);
    assert.deepEqual((await p.store.schedules({ names: ["s", "none"] })).schedules, [next]);
    assert.deepEqual(
      [await p.store.removeSchedule("s"), await p.store.removeSchedule("s")],
      [true, false],
    );
    assert.deepEqual((await p.store.schedules(null)).schedules, [paused]);
  },

  async "a reset forgets the locks, or everything"(p) {
    await p.run(await p.add());
    await p.add({ unique: "u", ...keyed("k") });
    await p.store.lock("l", "a", 100, 1);
    await p.store.setPaused("q", true);
    await p.store.reset("locks");
    assert.deepEqual([await p.store.locks(null), (await p.store.stats()).enqueued], [[], 2]);
    await p.store.reset("all");
    assertHas(await p.store.stats(), { enqueued: 0, counts: [], paused: [] });
    assert.deepEqual([await p.store.workers(), (await p.store.history()).hours], [[], []]);
    await p.expect([await p.add({ unique: "u", ...keyed("k") })], ["ready"]);
  },

  async "a closed store refuses work, and can be closed again"(p) {
    await p.store.close();
    await assert.rejects(p.store.stats(), { code: "STORE" });
    await p.store.close();
  },
};

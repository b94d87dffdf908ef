import assert from "node:assert/strict";
import { assertHas, type Checks, newJob, request } from "./probe.js";

/** Parents and children. */
export const graphs: Checks = {
  async "a diamond that is added at once runs its join once, after both sides"(p) {
    const shape = [[], [0], [0], [1, 2]];
    const ids = await p.insert({ jobs: shape.map((siblings) => newJob({ siblings })) });
    const [top = 0, left = 0, right = 0, join = 0] = ids;
    assertHas(await p.job(left), { parents: [top], children: [join] });
    await p.expect(ids, ["ready", "blocked", "blocked", "blocked"]);
    await p.run(top);
    await p.run(left);
    await p.expect(ids, ["finished", "finished", "ready", "blocked"]);
    await p.run(right);
    assert.deepEqual(await p.claimIds(), [join]);
  },

  async "a child of parents that have already ended is placed at once"(p) {
    const [good = 0, bad = 0] = await p.addMany(2);
    await p.run(good);
    await p.run(bad, "failed");
    const ids = await p.insert({
      jobs: [
        newJob({ parents: [good] }),
        newJob({ parents: [good, bad] }),
        newJob({ siblings: [1] }),
        newJob({ parents: [bad], lax: true }),
      ],
    });
    await p.expect(ids, ["ready", "PARENT_FAILED", "PARENT_FAILED", "ready"]);
  },

  async "a failure travels down, and a retry of the parent revives only what it failed"(p) {
    const [parent = 0, other = 0] = await p.addMany(2);
    const child = await p.add({ parents: [parent] });
    const grandchild = await p.add({ parents: [child] });
    const both = await p.add({ parents: [parent, other] });
    const lax = await p.add({ parents: [parent], lax: true });
    const dropped = await p.add({ parents: [parent] });
    const ids = [child, grandchild, both, lax, dropped];
    await p.store.cancel([dropped], null);
    await p.run(parent, "failed");
    await p.store.cancel([other], null);
    await p.expect(ids, ["PARENT_FAILED", "PARENT_FAILED", "PARENT_FAILED", "ready", "cancelled"]);
    assert.deepEqual(await p.store.retry([{ id: child }]), [{ refused: "parent-failed" }]);
    await p.store.retry([{ id: parent }]);
    await p.expect(ids, ["blocked", "blocked", "PARENT_FAILED", "blocked", "cancelled"]);
    assertHas(await p.job(child), { finished: null, retries: 0 });
    await p.run(parent);
    await p.expect(ids, ["ready", "blocked", "PARENT_FAILED", "ready", "cancelled"]);
  },

  async "a retry of the parent never blocks or fails a child that has started"(p) {
    const parent = await p.add();
    const [running = 0, retrying = 0, untouched = 0] = await p.addMany(3, { parents: [parent] });
    await p.run(parent);
    await p.take(running);
    await p.report(await p.take(retrying), { type: "retry", error: "0", delay: 0 });
    await p.store.retry([{ id: parent }]);
    await p.expect([running, retrying, untouched], ["running", "ready", "blocked"]);
    await p.run(parent, "failed");
    await p.expect([running, retrying, untouched], ["running", "ready", "PARENT_FAILED"]);
  },

  async "removing an unfinished parent fails its child, and removing a finished one does not"(p) {
    const [waiting = 0, done = 0] = await p.addMany(2);
    const children = [await p.add({ parents: [waiting] }), await p.add({ parents: [done] })];
    await p.run(done);
    await p.store.remove([waiting, done]);
    await p.expect(children, ["PARENT_FAILED", "ready"]);
    assertHas(await p.job(children[0] ?? 0), { parents: [waiting] });
  },

  async "an expired parent fails its child, and a child's delay outlasts its parents"(p) {
    const orphan = await p.add({ parents: [await p.add({ expires: { after: 10 } })] });
    const parent = await p.add();
    const late = await p.add({ parents: [parent], runAt: { after: 100 } });
    await p.run(parent);
    p.pass(10);
    await p.expect([orphan, late], ["PARENT_FAILED", "delayed"]);
  },

  async "a retry can change parents, but not to unknown ones or into a cycle"(p) {
    const [top = 0, middle = 0, bottom = 0] = await p.insert({
      jobs: [[], [0], [1]].map((siblings) => newJob({ siblings })),
    });
    const answers = await p.store.retry([
      { id: top, parents: [bottom] },
      { id: top, parents: [top] },
      { id: top, parents: [987_654] },
      { id: bottom, parents: [] },
      { id: top, parents: [bottom] },
    ]);
    const [cycle, unknown] = [{ refused: "cycle" }, { refused: "unknown-parent", id: 987_654 }];
    assert.deepEqual(answers, [cycle, cycle, unknown, null, null]);
    await p.expect([top, middle, bottom], ["blocked", "blocked", "ready"]);
    assertHas(await p.job(middle), { children: [] });
  },

  async "a join of thousands waits for all, and fails if one does"(p) {
    const parents = await p.addMany(2500);
    const [join = 0, lax = 0] = await p.insert({
      jobs: [newJob({ parents }), newJob({ parents, lax: true })],
    });
    const [last = 0] = parents.slice(-1);
    for (let left = parents.length - 1; left > 0; left -= 500) {
      const { jobs } = await p.store.exchange([], request({ count: Math.min(left, 500) }));
      const reports = jobs.map(({ id, claim }) => ({
        id,
        claim,
        type: "finished" as const,
        result: null,
      }));
      await p.store.exchange(reports, null);
    }
    await p.expect([last, join, lax], ["ready", "blocked", "blocked"]);
    await p.run(last, "failed");
    await p.expect([join, lax], ["PARENT_FAILED", "ready"]);
  },

  async "a parent of thousands reaches them all, even if it changes halfway"(p) {
    const parent = await p.add();
    const ids = await p.addMany(2500, { parents: [parent] });
    await p.store.cancel([parent], null);
    await p.store.advance();
    await p.store.retry([{ id: parent }]);
    await p.run(parent);
    assertHas(await p.store.count({ ids }), { waiting: 2500 });
    assert.deepEqual(
      (await p.store.stats()).counts.find(({ status }) => status === "ready")?.count,
      2500,
    );
  },

  async "a failure reaches the end of a long chain"(p) {
    const ids = await p.insert({
      jobs: Array.from({ length: 300 }, (_, index) =>
        newJob({ siblings: index ? [index - 1] : [] }),
      ),
    });
    await p.run(ids[0] ?? 0, "failed");
    assertHas(await p.store.count({}), { failed: 300 });
  },
};

import assert from "node:assert/strict";
import type { NewJob } from "../../store/index.js";
import { assertHas, type Checks, newJob, type Probe } from "./probe.js";

function inMode(uniqueMode: "keep" | "rerun" | "debounce"): Checks {
  const unique = { unique: "u", uniqueMode };
  return {
    async [`${uniqueMode}: a job that is overdue is no duplicate`](p: Probe) {
      const first = await p.add({ ...unique, expires: { after: 100 } });
      p.pass(100);
      const second = await p.add(unique);
      assert.equal(await p.add(unique), second);
      await p.expect([first, second], ["EXPIRED", "ready"]);
    },

    async [`${uniqueMode}: a duplicate expires only when all the jobs that it stands for would`](
      p: Probe,
    ) {
      const id = await p.add({ ...unique, expires: { after: 100 } });
      await p.add({ ...unique, expires: { after: 300 } });
      await p.add({ ...unique, expires: { after: 200 } });
      p.pass(299);
      assertHas(await p.job(id), { status: "ready", expires: p.now + 1 });
      p.pass(1);
      await p.expect([id], ["EXPIRED"]);
      const lasting = await p.add({ ...unique, expires: { after: 100 } });
      await p.add(unique);
      await p.add({ ...unique, expires: { after: 100 } });
      p.pass(1000);
      assertHas(await p.job(lasting), { status: "ready", expires: null });
      assert.equal((await p.claim())[0]?.mustStartNow, undefined);
    },

    async [`${uniqueMode}: a duplicate outlasts its parent if a job that it stands for would`](
      p: Probe,
    ) {
      const parent = await p.add();
      const addTwice = async (name: string, second: Partial<NewJob>) => {
        const id = await p.add({ ...unique, unique: name, parents: [parent] });
        assert.equal(await p.add({ ...unique, unique: name, ...second }), id);
        return id;
      };
      const ids = [
        await addTwice("a", { parents: [parent] }),
        await addTwice("b", { parents: [parent], lax: true }),
        await addTwice("c", {}),
      ];
      await p.expect(ids, ["blocked", "blocked", "blocked"]);
      await p.store.cancel([parent], null);
      await p.expect(ids, ["PARENT_FAILED", "ready", "ready"]);
      await p.add(unique);
      assertHas(await p.job(await p.add(unique)), { lax: false });
    },

    async [`${uniqueMode}: a duplicate that others have asked for outlasts its maker`](p: Probe) {
      const [maker = 0, other = 0] = await p.addMany(2);
      const addTwice = async (name: string, second: number | null) => {
        const id = await p.add({ ...unique, unique: name, maker });
        assert.equal(await p.add({ ...unique, unique: name, maker: second }), id);
        return id;
      };
      const ids = [
        await addTwice("a", maker),
        await addTwice("b", other),
        await addTwice("c", null),
      ];
      const late = await p.add({ ...unique, maker });
      await p.store.cancel([maker, other], null);
      // Whether or not the cancellation has reached the first job, this one is to run.
      const afterCancel = await p.add(unique);
      await p.expect([...ids, afterCancel], ["cancelled", "ready", "ready", "ready"]);
      assertHas(await p.job(afterCancel === late ? late : (ids[1] as number)), { maker: null });
    },
  };
}

/**
 * A job that is merged into a duplicate must not be lost to the duplicate's own expiry, parent or
 * maker.
 */
export const duplicates: Checks = {
  ...inMode("keep"),
  ...inMode("rerun"),
  ...inMode("debounce"),

  async "a running duplicate that others have asked for outlasts its maker"(p) {
    const maker = await p.add();
    const id = await p.add({ unique: "u", maker, expires: { after: 100 } });
    await p.take(id);
    const { now } = p;
    p.pass(200);
    assert.equal(await p.add({ unique: "u" }), id);
    await p.store.cancel([maker], null);
    assertHas(await p.job(id), { status: "running", maker: null, expires: now + 100 });
  },

  async "a schedule's tick that finds a duplicate leaves its expiry as it is"(p) {
    const job = newJob({ unique: "u", expires: { after: 100 } });
    const [id = 0] = await p.insert({ jobs: [job] });
    p.pass(50);
    const record = { name: "s", version: "1", definition: "{}", nextRun: p.now, lastRun: null };
    assert.deepEqual(await p.insert({ jobs: [job], schedule: { record, replaces: null } }), [id]);
    p.pass(50);
    await p.expect([id], ["EXPIRED"]);
  },
};

import assert from "node:assert/strict";
import type { JobFilter } from "../../store/index.js";
import { type Checks, keyed, newJob } from "./probe.js";

/** Unique names that outlast their jobs, and finding jobs by key or unique name. */
export const names: Checks = {
  async "a unique period returns its job however that ended, and past its removal"(p) {
    const period = { unique: "u", uniqueFor: 1000 };
    const id = await p.add(period);
    await p.run(id, "failed");
    p.pass(999);
    await p.prune("failed", 0);
    const jobs = [newJob(period), newJob({ unique: "u", uniqueFor: 0 })];
    assert.deepEqual(await p.store.enqueue([{ jobs }]), [{ ids: [id, id], existing: [0, 1] }]);
    const unrelated = await p.add({ unique: "u" });
    assert(unrelated > id);
    await p.store.remove([unrelated]);
    p.pass(1);
    const next = await p.add(period);
    assert(next > unrelated);
    await p.store.remove([next]);
    assert.equal(await p.add(period), next);
    await p.store.reset("all");
    assert((await p.add(period)) > next);
  },

  async "an enqueue that is merged begins a period, and a step may be given a removed job"(p) {
    const id = await p.add({ unique: "u", uniqueFor: 0 });
    assert.equal(await p.add({ unique: "u", uniqueFor: 1000 }), id);
    await p.store.remove([id]);
    const step = { ...(await p.take(await p.add())), name: "s" };
    assert.deepEqual(await p.insert({ jobs: [newJob({ unique: "u", uniqueFor: 0 })], step }), [id]);
  },

  async "jobs are listed and counted by key and by unique key, in every state"(p) {
    const ids = [
      await p.add({ unique: "t\ta", ...keyed("k"), batch: "b" }),
      await p.add({ unique: "u\ta", task: "u", notes: [["n", "1"]] }),
      await p.add({ unique: "a", ...keyed("l") }),
      await p.add({ unique: "t\ta\tb", ...keyed("k") }),
      await p.add({ batch: "b" }),
    ] as [number, ...number[]];
    await p.run(ids[0]);
    const expectFound = async (filter: JobFilter, positions: number[]) => {
      const expected = positions.map((at) => ids[at]);
      assert.deepEqual(await p.store.list(filter, null, 9), expected);
      assert.deepEqual(await p.store.list(filter, expected[0] ?? null, 1), expected.slice(1, 2));
      const total = Object.values(await p.store.count(filter)).reduce((sum, count) => sum + count);
      assert.equal(total, expected.length);
    };
    await expectFound({ uniqueKeys: ["a", "a"] }, [2, 1, 0]);
    await expectFound({ uniqueKeys: ["a\tb", "b"] }, [3]);
    await expectFound({ uniqueKeys: ["a"], notes: ["n"] }, [1]);
    await expectFound({ uniqueKeys: ["a"], keys: ["k"] }, [0]);
    await expectFound({ keys: ["k", "l"] }, [3, 2, 0]);
    await expectFound({ keys: ["k"], states: ["waiting"] }, [3]);
    await expectFound({ keys: ["k"], batch: "b" }, [0]);
    await expectFound({ keys: ["l"], ids }, [2]);
    await expectFound({ keys: [] }, []);
    await p.store.remove([ids[0]]);
    await expectFound({ keys: ["k"] }, [3]);
  },
};

import assert from "node:assert/strict";
import { HOLD_OWNER, type Hold, MAX_CLAIMED_NOTES, toHoldName } from "../../store/index.js";
import { assertHas, type Checks, keyed, request, task } from "./probe.js";

const postpone = (delay: number, hold?: Hold) =>
  ({ type: "release", delay, isPostponed: true, ...(hold && { hold }) }) as const;
const bothTasks = { tasks: [task(), task({ name: "u" })] };

/** Postponements, holds, and the steps that end a delay. */
export const waits: Checks = {
  async "a postponement is counted, spends no attempt, and is cleared by a retry by hand"(p) {
    const id = await p.add();
    await p.report(await p.take(id), postpone(100));
    assertHas(await p.job(id), {
      status: "delayed",
      postponements: 1,
      spent: 0,
      retries: 0,
      errors: [],
    });
    p.pass(100);
    const [job] = await p.claim();
    assert(job?.postponements === 1);
    await p.report(job, { type: "release", delay: 0 });
    assertHas(await p.job(id), { postponements: 1 });
    await p.store.retry([{ id }]);
    assert.equal((await p.claim())[0]?.postponements, undefined);
  },

  async "a hold on a task stops its claims until it lapses, and is never shortened"(p) {
    const [first, second, third] = (await p.addMany(3)) as [number, number, number];
    const other = await p.add({ task: "u" });
    const claims = [await p.take(first), await p.take(second)] as const;
    await p.report(claims[0], {
      type: "failed",
      error: "1",
      hold: { scope: "task", duration: 500 },
    });
    await p.report(claims[1], postpone(9000, { scope: "task", duration: 100 }));
    const expires = p.now + 500;
    assert.deepEqual(await p.store.locks(null), [
      { name: toHoldName("task", "t"), owner: HOLD_OWNER, expires },
    ]);
    p.pass(499);
    assertHas(await p.store.exchange([], request()), { jobs: [], nextDue: expires });
    assert.deepEqual(await p.claimIds({ only: { id: third, early: true } }), []);
    assert.deepEqual(await p.claimIds(bothTasks), [other]);
    p.pass(1);
    assert.deepEqual(await p.claimIds(), [third]);
  },

  async "a hold on a key delays its ready jobs, and those that it admits later"(p) {
    const key = keyed("k", { concurrency: 9 });
    const first = await p.add(key);
    const claim = await p.take(first);
    const ready = [await p.add(key), await p.add(keyed("other")), await p.add()];
    await p.report(claim, postpone(0, { scope: "key", duration: 500 }));
    const later = await p.add({ ...key, task: "u" });
    await p.expect([...ready, later], ["delayed", "ready", "ready", "delayed"]);
    p.pass(499);
    assert.deepEqual(await p.claimIds({ ...bothTasks, only: { id: later, early: true } }), []);
    assert.deepEqual(await p.claimIds(bothTasks), ready.slice(1));
    p.pass(1);
    assert.deepEqual(new Set(await p.claimIds(bothTasks)), new Set([first, later]));
  },

  async "a stale report makes no hold, and neither does one on the key of a job without a key"(p) {
    const [cancelled, plain] = (await p.addMany(2)) as [number, number];
    const claim = await p.take(cancelled);
    await p.store.cancel([cancelled], null);
    await p.report(claim, postpone(0, { scope: "task", duration: 500 }));
    await p.report(await p.take(plain), postpone(0, { scope: "key", duration: 500 }));
    assert.deepEqual(await p.store.locks(null), []);
  },

  async "a release has no delay if the job has the step that it names"(p) {
    const id = await p.add();
    const release = { type: "release", delay: 100, unlessStep: "message" } as const;
    await p.report(await p.take(id), release);
    await p.expect([id], ["delayed"]);
    p.pass(100);
    const claim = await p.take(id);
    await p.store.update([{ id, step: ["message", "1"], wakeIfStep: "message" }]);
    await p.expect([id], ["running"]);
    await p.report(claim, release);
    await p.expect([id], ["ready"]);
  },

  async "a new step ends the delay of a job that has the step which the update names"(p) {
    const id = await p.add(keyed("k"));
    await p.report(await p.take(id), { type: "release", delay: 100 });
    const send = (name: string) => p.store.update([{ id, step: [name, "1"], wakeIfStep: "wait" }]);
    await send("early");
    await p.store.update([{ id, step: ["wait", "1"] }]);
    await send("early");
    await p.expect([id], ["delayed"]);
    await send("new");
    assertHas(await p.job(id), { status: "ready", runAt: p.now });
  },

  async "a new step does not end the delay of a job that has not started"(p) {
    const id = await p.add({ runAt: { after: 100 } });
    await p.store.update([{ id, step: ["wait", "1"] }]);
    await p.store.update([{ id, step: ["message", "1"], wakeIfStep: "wait" }]);
    await p.expect([id], ["delayed"]);
  },

  async "a claimed job comes with its notes, unless they are large"(p) {
    const text = (bytes: number) => `"${"x".repeat(bytes - 2)}"`;
    const small: Array<[string, string]> = [
      ["a", "1"],
      ["é", text(MAX_CLAIMED_NOTES - 4)],
    ];
    await p.add();
    await p.add({ notes: small });
    await p.add({ notes: [...small, ["b", "1"]] });
    const emptied = await p.add({ notes: [["a", "1"]] });
    await p.store.update([{ id: emptied, notes: [["a", null]] }]);
    assert.deepEqual(
      (await p.claim()).map(({ notes }) => notes),
      [undefined, small, null, undefined],
    );
  },
};

import { describe, expect, onTestFinished, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { choosePlacement, TRANSITIONS } from "../../src/store/rules/index.js";
import { sqliteStore } from "../../src/store/sqlite/index.js";
import { keyed, newHeartbeat, Probe } from "../../src/testing/conformance/probe.js";

const WAITING = ["blocked", "delayed", "parked", "ready"];
const ENDED = ["finished", "failed", "cancelled"];
const STATUSES = [...WAITING, "running", ...ENDED];
const PLACEMENTS = [...WAITING, "failed"];

const rows = Object.entries(TRANSITIONS);
const listRowsFrom = (status) => rows.filter(([, { from }]) => from.includes(status));

function findReachable(start) {
  const reached = new Set([start]);
  for (const status of reached) {
    for (const [, { to }] of listRowsFrom(status))
      for (const next of to === "placement" ? PLACEMENTS : [to]) reached.add(next);
  }
  return [...reached].sort();
}

test.each(["absent", ...STATUSES])("every status can be reached from %s", (start) => {
  expect(findReachable(start)).toEqual(["absent", ...STATUSES].sort());
});

test("only a retry or a removal changes a job that has ended", () => {
  expect(ENDED.map((status) => listRowsFrom(status).map(([name]) => name))).toEqual([
    ["retry", "remove"],
    ["retry", "remove", "retryWithParent"],
    ["retry", "remove"],
  ]);
});

test("only a claim of a ready job makes a job run", () => {
  const starts = rows.filter(([, { to }]) => to === "running");
  expect(starts).toMatchObject([["claim", { from: ["ready"] }]]);
});

const heldBack = { started: null, badParents: 1, openParents: 1, lax: false, runAt: 2, key: "k" };

test.each([
  ["failed", {}],
  ["blocked", { lax: true }],
  ["delayed", { started: 0 }],
  ["parked", { started: 0, runAt: 1 }],
  ["ready", { started: 0, runAt: 1, key: null }],
])("a job is placed as %s when no earlier reason applies", (status, fields) => {
  expect(choosePlacement({ ...heldBack, ...fields }, 1)).toBe(status);
});

/** For each status, adds a job and brings it there. */
const ADD_JOB = {
  blocked: async (p) => p.add({ parents: [await p.add()] }),
  delayed: (p) => p.add({ runAt: { after: 1000 } }),
  parked: async (p) => (await p.addMany(2, keyed("k")))[1],
  ready: (p) => p.add(),
  running: async (p) => (await p.take(await p.add())).id,
  finished: (p) => addAndThen(p, (id) => p.run(id)),
  failed: (p) => addAndThen(p, (id) => p.run(id, "failed")),
  cancelled: (p) => addAndThen(p, (id) => p.store.cancel([id], null)),
};

async function addAndThen(p, change) {
  const id = await p.add();
  await change(id);
  return id;
}

/** The transitions that a caller can ask for by a job's id. Each resolves to whether the store made it. */
const REQUESTS = {
  cancel: async (p, id) => (await p.store.cancel([id], null)).length === 1,
  retry: async (p, id) => (await p.store.retry([{ id }]))[0] === null,
  remove: async (p, id) => (await p.store.remove([id]))[0] === null,
  claim: async (p, id) => (await p.claim({ only: { id, early: false } })).length === 1,
};

/** Changes a row of the table for the rest of this test. */
function editRow(name, change) {
  const original = TRANSITIONS[name];
  TRANSITIONS[name] = { ...original, ...change };
  onTestFinished(() => {
    TRANSITIONS[name] = original;
  });
}

describe.each([
  { name: "memory", open: memoryStore },
  { name: "sqlite", open: (options) => sqliteStore({ path: ":temp:", ...options }) },
])("the $name store", ({ open }) => {
  async function openProbe() {
    const clock = { now: 1_900_000_000_000 };
    const store = await open({ now: () => clock.now });
    onTestFinished(store.close);
    await store.heartbeat(newHeartbeat("w"));
    return new Probe(store, clock);
  }

  test.each(Object.keys(REQUESTS))(
    "makes the transition %s only where the table allows it",
    async (name) => {
      const p = await openProbe();
      const allowed = [];
      for (const status of STATUSES) {
        const id = await ADD_JOB[status](p);
        const before = await p.job(id);
        expect(before.status).toBe(status);
        if (await REQUESTS[name](p, id)) allowed.push(status);
        else expect(await p.job(id)).toEqual(before);
      }
      expect(allowed).toEqual(TRANSITIONS[name].from);
    },
  );

  test("takes a transition's allowed statuses from the table", async () => {
    const p = await openProbe();
    editRow("cancel", { from: ["delayed"] });
    const [ready, delayed] = [await ADD_JOB.ready(p), await ADD_JOB.delayed(p)];
    expect(await p.store.cancel([ready, delayed], null)).toEqual([delayed]);
  });

  test("takes a transition's target and counters from the table", async () => {
    const p = await openProbe();
    editRow("finish", { to: "failed", increments: ["losses"] });
    const id = await ADD_JOB.finished(p);
    expect(await p.job(id)).toMatchObject({ status: "failed", losses: 1 });
  });

  test("fails rather than make a transition of its own that the table forbids", async () => {
    const p = await openProbe();
    editRow("endDelay", { from: ["blocked"] });
    await ADD_JOB.delayed(p);
    p.pass(1000);
    await expect(p.store.advance()).rejects.toThrow('"endDelay" is not allowed from "delayed"');
  });
});

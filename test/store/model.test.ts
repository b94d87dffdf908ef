import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import {
  keyed,
  newHeartbeat,
  newJob,
  Probe,
  request,
  task,
} from "../../src/testing/conformance/probe.js";
import { sharedStores } from "../support/stores.js";

const pick = (...values) => fc.constantFrom(...values);
const job = fc.nat(40);
const jobList = fc.array(job, { maxLength: 3 });
const worker = pick("a", "b");
const moment = pick(null, null, null, { after: 50 }, { after: 300 });
const common = {
  task: pick("t", "t", "u"),
  queue: pick("q", "q", "r"),
  priority: pick(0, 0, 1, -1),
  runAt: moment,
};

// Stores may differ in the order in which one cascade reaches several jobs. That order would matter for
// a key or a unique name, so a job with parents has neither.
const newJobs = fc.oneof(
  fc.record({
    ...common,
    expires: moment,
    parents: jobList,
    lax: fc.boolean(),
    maker: fc.option(job),
  }),
  fc.record({
    ...common,
    key: pick(
      null,
      keyed("a").key,
      keyed("b", { concurrency: 2 }).key,
      // The jobs of one key may have different limits.
      keyed("b", { concurrency: 1 }).key,
      keyed("b", { concurrency: 3 }).key,
      keyed("c", { rate: { limit: 2, per: 200 } }).key,
      keyed("d", { concurrency: 3, rate: { limit: 2, per: 200 } }).key,
    ),
    unique: pick(null, null, "x", "y"),
    uniqueMode: pick("keep", "debounce", "rerun"),
    uniqueFor: pick(undefined, 0, 300),
    input: fc.nat(9).map(String),
    notes: pick([], [["n", "1"]]),
  }),
);

const operation = fc.oneof(
  {
    weight: 6,
    arbitrary: fc.record({
      type: pick("enqueue"),
      jobs: fc.array(newJobs, { minLength: 1, maxLength: 3 }),
    }),
  },
  {
    weight: 5,
    arbitrary: fc.record({
      type: pick("claim"),
      worker,
      count: fc.nat(4),
      spare: fc.nat(1),
      strictOrder: fc.boolean(),
      suspect: fc.boolean(),
      lenders: jobList,
      limits: pick(
        {},
        {},
        { most: 1 },
        { concurrency: 2 },
        { rate: { limit: 2, per: 100 } },
        { rate: { limit: 2, per: 1000 } },
        { maxLosses: 0 },
      ),
    }),
  },
  {
    weight: 7,
    arbitrary: fc.record({
      type: pick("report"),
      which: fc.nat(5),
      detail: pick(
        { type: "finished", result: "1" },
        { type: "finished", result: null },
        { type: "failed", error: "2" },
        { type: "retry", error: "3", delay: 50 },
        { type: "retry", error: "3", delay: 0 },
        { type: "release", delay: 0 },
        { type: "release", delay: 0, cause: "interrupted" },
        { type: "release", delay: 0, cause: "unstarted" },
        { type: "release", delay: 300, unlessStep: "message" },
        { type: "release", delay: 50, isPostponed: true, hold: { scope: "key", duration: 100 } },
        { type: "retry", error: "3", delay: 0, hold: { scope: "task", duration: 50 } },
      ),
    }),
  },
  {
    weight: 4,
    arbitrary: fc.record({ type: pick("cancel", "remove", "retry", "retry", "early"), job }),
  },
  { weight: 3, arbitrary: fc.record({ type: pick("step"), job, name: pick("wait", "message") }) },
  fc.record({
    type: pick("reparent"),
    job,
    parents: jobList,
    lax: fc.boolean(),
    queue: common.queue,
  }),
  { weight: 3, arbitrary: fc.record({ type: pick("pass"), ms: pick(10, 50, 250) }) },
  {
    weight: 2,
    arbitrary: fc.record({
      type: pick("lose", "lose", "reconcile", "pause", "prune"),
      worker,
      flag: fc.boolean(),
    }),
  },
);

/** Runs operations on one store. Jobs are identified by their order of arrival, since ids may have gaps. */
class StoreDriver {
  ids = [];
  claims = [];
  plain = new Set();

  constructor(store, clock) {
    this.store = store;
    this.probe = new Probe(store, clock);
  }

  id = (index) => this.ids[index % this.ids.length] ?? 987_654;
  many = (indexes) => (this.ids.length > 0 ? [...new Set(indexes.map(this.id))] : []);
  name = (id) => (id === null || id === undefined ? null : this.ids.indexOf(id));
  refusal = (answer) => answer && { ...answer, id: this.name(answer.id) };

  async enqueue({ jobs }) {
    const made = jobs.map(({ parents = [], maker = null, uniqueFor, ...fields }) =>
      newJob({
        ...fields,
        ...(fields.uniqueMode === "keep" && { uniqueFor }),
        parents: this.many(parents),
        maker: maker === null ? null : this.id(maker),
      }),
    );
    const [answer] = await this.store.enqueue([{ jobs: made }]);
    if (answer.refused) return this.refusal(answer);
    for (const [index, id] of answer.ids.entries()) {
      if (!this.ids.includes(id)) this.ids.push(id);
      if (!made[index].key && !made[index].unique) this.plain.add(id);
    }
    return [answer.ids.map(this.name), answer.existing];
  }

  async claim({ type, limits, lenders = [], ...fields }) {
    const tasks = [task(limits), task({ name: "u" })];
    const wanted = request({ ...fields, lenders: this.many(lenders), queues: ["r", "q"], tasks });
    const { jobs } = await this.store.exchange([], wanted);
    this.claims.push(...jobs);
    return jobs.map((job) => ({ ...job, id: this.name(job.id), lender: this.name(job.lender) }));
  }

  early = ({ job }) =>
    this.claim({ worker: "a", only: { id: this.id(job), early: true, reopen: job % 2 === 0 } });
  cancel = async ({ job }) => (await this.store.cancel([this.id(job)], "4")).map(this.name);
  remove = async ({ job }) => (await this.store.remove([this.id(job)])).map(this.refusal);
  retry = async ({ job }) => (await this.store.retry([{ id: this.id(job) }])).map(this.refusal);
  step = ({ job, name }) =>
    this.store.update([{ id: this.id(job), step: [name, "1"], wakeIfStep: "wait" }]);
  pass = ({ ms }) => this.probe.pass(ms);
  pause = ({ flag }) => this.store.setPaused("r", flag);
  reconcile = ({ worker }) =>
    this.store.heartbeat(newHeartbeat(worker, { round: 1, missingAfter: 1e6 }));

  async report({ which, detail }) {
    const [claim] = this.claims.splice(which % (this.claims.length || 1), 1);
    return claim && this.probe.report(claim, detail);
  }

  async reparent({ job, parents, lax, queue }) {
    if (!this.plain.has(this.id(job))) return null;
    const change = { id: this.id(job), parents: this.many(parents), lax, queue };
    return (await this.store.retry([change])).map(this.refusal);
  }

  async lose({ worker }) {
    await this.store.heartbeat(newHeartbeat(worker, { missingAfter: 1 }));
    this.probe.pass(2);
    await this.probe.settle();
    const rescued = await this.store.rescue(1);
    await this.store.heartbeat(newHeartbeat(worker, { missingAfter: 1e6 }));
    return rescued;
  }

  /** Prunes until nothing is left: removing a child can free its parent, and stores differ in which they see first. */
  async prune({ flag }) {
    while (await this.probe.prune(flag ? "finished" : "cancelled", 100));
  }

  /** Ends every lease, pause and delay, and finishes jobs for as long as any can be claimed. */
  async drain() {
    await this.store.unregister("b");
    await this.store.setPaused("r", false);
    do {
      for (const claim of this.claims.splice(0)) await this.probe.finish(claim);
      await this.run({ type: "pass", ms: 1000 });
      await this.claim({ worker: "a" });
    } while (this.claims.length > 0);
  }

  async run(step) {
    const answer = await this[step.type](step);
    await this.probe.settle();
    return answer;
  }

  async snapshot() {
    const { jobs } = await this.store.read(this.ids);
    const { counts, enqueued } = await this.store.stats();
    return {
      enqueued,
      endings: (await this.store.takeEndings())
        .map(({ id, ...rest }) => `${this.name(id)} ${rest.failure} ${rest.reason}`)
        .sort(),
      holders: await Promise.all(
        ["a", "b", "c", "d"].map(async (key) => (await this.store.keyHolders(key)).map(this.name)),
      ),
      holds: (await this.store.locks(null)).map(({ name, expires }) => `${name} ${expires}`).sort(),
      keyed: (await this.store.list({ keys: ["a", "c"] }, null, 5)).map(this.name),
      unique: await this.store.count({ uniqueKeys: ["x"] }),
      counts: counts
        .map(({ queue, task, status, count }) => `${queue} ${task} ${status} ${count}`)
        .sort(),
      waiting: (await this.store.list({ states: ["waiting"], queues: ["q"] }, null, 5)).map(
        this.name,
      ),
      jobs: jobs.map((job) => ({
        ...job,
        id: this.name(job.id),
        maker: this.name(job.maker),
        parents: job.parents.map(this.name),
        children: job.children.map(this.name),
      })),
    };
  }
}

const sequences = fc.array(operation, { minLength: 60, maxLength: 120 });

/** A driver of a new store, with a clock of its own and the workers "a" and "b". */
async function openDriver(open) {
  const clock = { now: 1_900_000_000_000 };
  const store = await open({ now: () => clock.now });
  for (const id of ["a", "b"]) await store.heartbeat(newHeartbeat(id, { missingAfter: 1e6 }));
  return new StoreDriver(store, clock);
}

// Comparing stores cannot find a fault in a rule that they all share.
test("no sequence of operations leaves a job in the memory store waiting for ever", async () => {
  const property = fc.asyncProperty(sequences, async (sequence) => {
    const driver = await openDriver(memoryStore);
    for (const step of sequence) await driver.run(step);
    await driver.drain();
    expect(await driver.store.count({})).toMatchObject({ waiting: 0, running: 0 });
  });
  const numRuns = Number(process.env.MODEL_RUNS ?? 500);
  await fc.assert(property, { seed: 4, numRuns, endOnFailure: true });
}, 600_000);

describe.each(sharedStores)("the $name store", ({ open }) => {
  test("gives the memory store's answers to any sequence of operations", async () => {
    const property = fc.asyncProperty(sequences, async (sequence) => {
      const model = await openDriver(memoryStore);
      const real = await openDriver(open);
      try {
        for (const [index, step] of sequence.entries()) {
          expect(await real.run(step), `step ${index}`).toEqual(await model.run(step));
          if (index % 10 === 0)
            expect(await real.snapshot(), `step ${index}`).toEqual(await model.snapshot());
        }
        expect(await real.snapshot()).toEqual(await model.snapshot());
      } finally {
        await real.store.close();
      }
    });
    const numRuns = Number(process.env.MODEL_RUNS ?? 8);
    await fc.assert(property, { seed: 4, numRuns, endOnFailure: true });
  }, 600_000);
});

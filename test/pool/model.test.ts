import fc from "fast-check";
import { createPool } from "jobwarden";
import { expect, test } from "vitest";
import { gate } from "../support/index.js";

const turn = () => new Promise((resolve) => setImmediate(resolve));

const { plan } = fc.letrec((tie) => ({
  plan: fc.record({
    pool: fc.nat(1),
    key: fc.constantFrom(undefined, undefined, "a", "b"),
    priority: fc.nat(2),
    attempts: fc.integer({ min: 1, max: 3 }),
    failures: fc.constantFrom(0, 0, 0, 1, 2),
    isHeld: fc.boolean(),
    children: fc.oneof({ maxDepth: 2 }, fc.constant([]), fc.array(tie("plan"), { maxLength: 2 })),
  }),
}));

const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constant("submit"), plan }) },
  {
    weight: 4,
    arbitrary: fc.record({
      kind: fc.constantFrom(
        "release",
        "release",
        "release",
        "turn",
        "turn",
        "tick",
        "cancel",
        "kill",
        "exit",
        "resize",
        "pause",
        "resume",
        "clear",
      ),
      pool: fc.nat(1),
      pick: fc.nat(50),
    }),
  },
);

const limits = fc.record({
  size: fc.integer({ min: 1, max: 3 }),
  keyConcurrency: fc.integer({ min: 1, max: 2 }),
  maxWaiting: fc.constantFrom(0, 3, Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY),
});

/** Creates a pool, with the state that the test needs to check its limits from outside. */
function createObservedPool(options, violations) {
  const pool = createPool({ ...options, onError() {} });
  return {
    pool,
    options,
    /** Shrinking lets running jobs finish, so the bound falls only once they have. */
    sizeBound: options.size,
    working: new Set(),
    holders: { a: 0, b: 0 },
    lastStarted: { a: -1, b: -1 },
    check: (holds, rule) => holds || violations.push(rule),
  };
}

class Harness {
  violations = [];
  entries = [];
  held = [];

  constructor(options) {
    this.observers = options.map((each) => createObservedPool(each, this.violations));
  }

  submit(plan) {
    const observer = this.observers[plan.pool];
    const { key, priority, attempts } = plan;
    const entry = { plan, observer, order: this.entries.length, ends: 0, calls: 0 };
    const before = observer.pool.stats().waiting;
    try {
      const options = { key, priority, attempts, backoff: 0 };
      entry.job = observer.pool.asyncPerform((ctx) => this.handle(entry, ctx), options);
    } catch (error) {
      observer.check(
        error.code === "FULL" && before >= observer.options.maxWaiting,
        "refused with room",
      );
      return undefined;
    }
    const max = Math.max(before, observer.options.maxWaiting);
    observer.check(observer.pool.stats().waiting <= max, "maxWaiting");
    entry.job.subscribe(({ type }) => {
      if (type === entry.job.state) entry.ends++;
    });
    this.entries.push(entry);
    return entry.job;
  }

  async handle(entry, { attempt, signal }) {
    const { plan, observer } = entry;
    const { key } = plan;
    observer.check(entry.ends === 0, "ran after its end");
    observer.check(++entry.calls <= plan.attempts, "attempts");
    if (key) {
      observer.check(++observer.holders[key] <= observer.options.keyConcurrency, "keyConcurrency");
      const isOrdered = attempt === 1 || observer.options.keyConcurrency === 1;
      if (isOrdered) observer.check(entry.order >= observer.lastStarted[key], "key order");
      if (isOrdered) observer.lastStarted[key] = entry.order;
    }
    try {
      await this.work(observer, plan, signal);
      const children = plan.children.map((child) => this.submit(child));
      await Promise.allSettled(children);
      if (!signal.aborted) await this.work(observer, plan, signal);
      if (attempt <= plan.failures) throw new Error("planned");
      return entry.order;
    } finally {
      if (key) observer.holders[key]--;
    }
  }

  async work(observer, plan, signal) {
    observer.working.add(signal);
    observer.check(observer.working.size <= observer.sizeBound, "size");
    if (plan.isHeld) {
      const hold = gate();
      this.held.push(hold);
      await hold.opened;
    }
    observer.working.delete(signal);
  }

  async apply({ kind, plan, pool: index, pick }) {
    if (kind === "submit") return void this.submit(plan);
    const observer = this.observers[index];
    const { pool } = observer;
    const pickFrom = (list) => list[pick % list.length];
    if (kind === "release") this.held.splice(pick % this.held.length, 1)[0]?.open();
    else if (kind === "turn") await turn();
    else if (kind === "cancel") pickFrom(this.entries)?.job.cancel();
    else if (kind === "exit") pickFrom(this.entries)?.job.exit(new Error("crash"));
    else if (kind === "kill") pickFrom(pool.workers())?.kill();
    else if (kind === "resize") {
      const size = 1 + (pick % 4);
      observer.sizeBound =
        pool.stats().running + observer.working.size ? Math.max(observer.sizeBound, size) : size;
      pool.resize(size);
    } else if (kind !== "tick") pool[kind]();
  }

  /**
   * Resumes the pools and releases all held jobs. Returns whether every job ended before progress
   * stopped.
   */
  async drain() {
    for (const { pool } of this.observers) pool.resume();
    for (let quiet = 0; quiet < 20; quiet++) {
      if (this.held.length > 0) quiet = 0;
      for (const hold of this.held.splice(0)) hold.open();
      await turn();
      if (this.held.length === 0 && this.entries.every(({ ends }) => ends > 0)) return true;
    }
    return false;
  }
}

async function checkRun(options, steps) {
  const harness = new Harness(options);
  for (const each of steps) await harness.apply(each);
  const hasDrained = await harness.drain();
  const stats = harness.observers.map(({ pool }) => pool.stats());
  await Promise.all(harness.observers.map(({ pool }) => pool.stop(hasDrained ? {} : { grace: 0 })));

  expect({ hasDrained, violations: harness.violations }).toEqual({
    hasDrained: true,
    violations: [],
  });
  expect(harness.entries.filter(({ ends }) => ends !== 1)).toEqual([]);
  for (const { job, order } of harness.entries) if (job.isFinished) expect(await job).toBe(order);
  for (const [index, observer] of harness.observers.entries()) {
    const count = (state) =>
      harness.entries.filter((entry) => entry.observer === observer && entry.job.state === state)
        .length;
    expect(stats[index]).toMatchObject({
      waiting: 0,
      running: 0,
      abandoned: 0,
      finished: count("finished"),
      failed: count("failed"),
      cancelled: count("cancelled"),
    });
  }
}

test("whatever is done to two pools, every job settles exactly once and the limits hold", async () => {
  const steps = fc.array(step, { maxLength: 40, size: "max" });
  await fc.assert(fc.asyncProperty(fc.tuple(limits, limits), steps, checkRun), {
    seed: Number(process.env.MODEL_SEED ?? 1),
    numRuns: Number(process.env.MODEL_RUNS ?? 300),
  });
});

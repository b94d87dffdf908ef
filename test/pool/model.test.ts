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

/** A pool, and what an observer outside it can tell about its limits. */
function observed(options, broken) {
  const pool = createPool({ ...options, onError() {} });
  return {
    pool,
    options,
    /** Shrinking lets running jobs finish, so the bound falls only once they have. */
    bound: options.size,
    working: new Set(),
    holders: { a: 0, b: 0 },
    lastStarted: { a: -1, b: -1 },
    check: (holds, rule) => holds || broken.push(rule),
  };
}

class World {
  broken = [];
  entries = [];
  held = [];

  constructor(options) {
    this.sites = options.map((each) => observed(each, this.broken));
  }

  submit(plan) {
    const site = this.sites[plan.pool];
    const { key, priority, attempts } = plan;
    const entry = { plan, site, order: this.entries.length, ends: 0, calls: 0 };
    const before = site.pool.stats().waiting;
    try {
      const options = { key, priority, attempts, backoff: 0 };
      entry.job = site.pool.asyncPerform((ctx) => this.handle(entry, ctx), options);
    } catch (error) {
      site.check(error.code === "FULL" && before >= site.options.maxWaiting, "refused with room");
      return undefined;
    }
    const most = Math.max(before, site.options.maxWaiting);
    site.check(site.pool.stats().waiting <= most, "maxWaiting");
    entry.job.subscribe(({ type }) => {
      if (type === entry.job.state) entry.ends++;
    });
    this.entries.push(entry);
    return entry.job;
  }

  async handle(entry, { attempt, signal }) {
    const { plan, site } = entry;
    const { key } = plan;
    site.check(entry.ends === 0, "ran after its end");
    site.check(++entry.calls <= plan.attempts, "attempts");
    if (key) {
      site.check(++site.holders[key] <= site.options.keyConcurrency, "keyConcurrency");
      const isOrdered = attempt === 1 || site.options.keyConcurrency === 1;
      if (isOrdered) site.check(entry.order >= site.lastStarted[key], "key order");
      if (isOrdered) site.lastStarted[key] = entry.order;
    }
    try {
      await this.work(site, plan, signal);
      const children = plan.children.map((child) => this.submit(child));
      await Promise.allSettled(children);
      if (!signal.aborted) await this.work(site, plan, signal);
      if (attempt <= plan.failures) throw new Error("planned");
      return entry.order;
    } finally {
      if (key) site.holders[key]--;
    }
  }

  async work(site, plan, signal) {
    site.working.add(signal);
    site.check(site.working.size <= site.bound, "size");
    if (plan.isHeld) {
      const hold = gate();
      this.held.push(hold);
      await hold.opened;
    }
    site.working.delete(signal);
  }

  async apply({ kind, plan, pool: index, pick }) {
    if (kind === "submit") return void this.submit(plan);
    const site = this.sites[index];
    const { pool } = site;
    const among = (list) => list[pick % list.length];
    if (kind === "release") this.held.splice(pick % this.held.length, 1)[0]?.open();
    else if (kind === "turn") await turn();
    else if (kind === "cancel") among(this.entries)?.job.cancel();
    else if (kind === "exit") among(this.entries)?.job.exit(new Error("crash"));
    else if (kind === "kill") among(pool.workers())?.kill();
    else if (kind === "resize") {
      const size = 1 + (pick % 4);
      site.bound = pool.stats().running + site.working.size ? Math.max(site.bound, size) : size;
      pool.resize(size);
    } else if (kind !== "tick") pool[kind]();
  }

  /** Lets everything go. Returns whether all jobs ended before the pools stopped moving. */
  async drain() {
    for (const { pool } of this.sites) pool.resume();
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
  const world = new World(options);
  for (const each of steps) await world.apply(each);
  const hasDrained = await world.drain();
  const stats = world.sites.map(({ pool }) => pool.stats());
  await Promise.all(world.sites.map(({ pool }) => pool.stop(hasDrained ? {} : { grace: 0 })));

  expect({ hasDrained, broken: world.broken }).toEqual({ hasDrained: true, broken: [] });
  expect(world.entries.filter(({ ends }) => ends !== 1)).toEqual([]);
  for (const { job, order } of world.entries) if (job.isFinished) expect(await job).toBe(order);
  for (const [index, site] of world.sites.entries()) {
    const count = (state) =>
      world.entries.filter((entry) => entry.site === site && entry.job.state === state).length;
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

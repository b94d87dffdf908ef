import { describe, expect, test } from "vitest";
import {
  keyed,
  newHeartbeat,
  newJob,
  request,
  task,
} from "../../../src/testing/conformance/probe.js";
import { range, SLOW } from "../../support/index.js";
import { connect, finishes, isSkipped, newUrl, openProbe, schemaOf, waitersOn } from "./support.js";

/** Stores on one schema, each with its own connections. They retry nothing, so a deadlock fails the test. */
async function openCompetitors(count) {
  const url = newUrl();
  const probes = [];
  for (const _ of range(count)) probes.push(await openProbe({ url, timeout: "1m" }));
  return Object.assign(probes, { url });
}

/** Has each probe work until `isDone`. `handle` turns the jobs of a claim into reports. */
function workAll(probes, fields, isDone, handle = finishes) {
  const work = async ({ store }, index) => {
    const worker = `worker ${index}`;
    await store.heartbeat(newHeartbeat(worker, { missingAfter: 1e6 }));
    for (let reports = []; reports.length > 0 || !(await isDone()); ) {
      const { jobs } = await store.exchange(reports, request({ ...fields, worker }));
      reports = await handle(jobs);
    }
  };
  return Promise.all(probes.map(work));
}

const isDrained = async ({ store }) => {
  const { waiting, running } = await store.count({});
  return waiting + running === 0;
};

/** A seeded source of whole numbers below a bound. */
function seededRandom(seed) {
  let state = seed;
  return (bound) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % bound;
  };
}

describe.skipIf(isSkipped)("competing connections to a PostgreSQL store", () => {
  test("keep to a task's concurrency, and to each key's limit and order", async () => {
    const probes = await openCompetitors(6);
    const [p] = probes;
    await p.addMany(150, { task: "limited" });
    const keys = range(4).map((n) => keyed(`k${n}`, { concurrency: n < 3 ? 1 : 3 }));
    let isFilled = false;
    const filling = Promise.all(
      keys.map(async (key, index) => {
        for (const _ of range(20)) await probes[index].addMany(2, key);
      }),
    ).then(() => (isFilled = true));
    const [active, most, order] = [{}, {}, {}];
    const handle = async (jobs) => {
      const names = jobs.map((job) => job.key ?? job.task);
      for (const [index, name] of names.entries()) {
        active[name] = (active[name] ?? 0) + 1;
        most[name] = Math.max(most[name] ?? 0, active[name]);
        order[name] = [...(order[name] ?? []), jobs[index].id];
      }
      await p.store.locks([]);
      for (const name of names) active[name]--;
      return finishes(jobs);
    };
    const tasks = [task(), task({ name: "limited", concurrency: 4 })];
    await workAll(probes, { tasks, count: 3 }, () => isFilled && isDrained(p), handle);
    await filling;
    expect(most).toMatchObject({ k0: 1, k1: 1, k2: 1 });
    expect(Math.max(most.k3 - 3, most.limited - 4)).toBeLessThanOrEqual(0);
    for (const key of ["k0", "k1", "k2"])
      expect(order[key]).toEqual(order[key].toSorted((a, b) => a - b));
    expect(Object.values(order).flat()).toHaveLength(310);
  });

  test("keep to a key's rate when each claims another of its tasks", async () => {
    const probes = await openCompetitors(4);
    const rated = (round) => keyed(`k${round}`, { concurrency: 9, rate: { limit: 1, per: 1e9 } });
    for (const round of range(20)) {
      const names = range(4).map((n) => `t${n}`);
      await probes[0].insert({
        jobs: names.map((name) => newJob({ task: name, ...rated(round) })),
      });
      const claims = probes.map((p, n) => p.claim({ tasks: [task({ name: names[n] })] }));
      expect((await Promise.all(claims)).flat()).toHaveLength(1);
    }
  });

  test("get a heartbeat through while every other connection waits for the graph lock", async () => {
    const url = newUrl();
    const p = await openProbe({ url, timeout: "1h", connections: 4 });
    const id = await p.add();
    await p.take(id);
    const holder = await connect(url);
    await holder.query(
      `BEGIN; SET LOCAL search_path = ${schemaOf(url)}; SELECT take_graph_lock(false)`,
    );
    const waiting = Promise.all(range(8).map(() => p.store.cancel([], null)));
    await expect.poll(() => waitersOn(holder)).toBe(3);
    const withoutClaims = newHeartbeat("w", { round: 1, status: '"alive"' });
    await p.store.heartbeat(withoutClaims);
    await holder.query("COMMIT");
    await waiting;
    expect(await p.store.workers()).toMatchObject([{ status: '"alive"', jobs: [id] }]);
    await p.store.heartbeat(withoutClaims);
    await p.expect([id], ["ready"]);
  });

  test("each get a full claim while there are jobs enough, of whichever task", async () => {
    const probes = await openCompetitors(6);
    await probes[0].addMany(30, { priority: 1, task: "u" });
    await probes[0].addMany(1000);
    const wanted = { count: 20, tasks: [task(), task({ name: "u" })] };
    const claims = await Promise.all(range(18).map((n) => probes[n % 6].claim(wanted)));
    expect(claims.map((jobs) => jobs.length)).toEqual(Array(18).fill(20));
    expect(claims.flat().filter((job) => job.task === "u")).toHaveLength(30);
  });

  test("add each unique job once, in whatever order they name them", async () => {
    const probes = await openCompetitors(6);
    const names = range(200).map((n) => `u${n}`);
    const send = (p, index) =>
      p.insert({
        jobs: (index % 2 ? names : names.toReversed()).map((unique) =>
          newJob({ unique, uniqueMode: ["keep", "rerun", "debounce"][index % 3] }),
        ),
      });
    expect(new Set((await Promise.all(probes.map(send))).flat()).size).toBe(200);
  });

  test("release a child that is added while its parent finishes", async () => {
    const probes = await openCompetitors(2);
    const [p, other] = probes;
    const user = await connect(probes.url);
    await p.addMany(100);
    for (const [index, parent] of (await p.claim()).entries()) {
      const jobs = [newJob({ parents: [parent.id] })];
      await Promise.all([
        index % 2 ? other.insert({ jobs }) : other.store.enqueueIn(user, { jobs }),
        p.store.exchange(finishes([parent]), null),
      ]);
    }
    expect(await p.claim()).toHaveLength(100);
  });

  test("run each job of a wide graph once, after all its parents", async () => {
    const probes = await openCompetitors(5);
    const [p] = probes;
    const layer = (size, from, count) =>
      range(size).map(() => newJob({ siblings: range(count).map((n) => from + n) }));
    const ids = await p.insert({
      jobs: [...layer(60, 0, 0), ...layer(60, 0, 60), ...layer(1, 60, 60)],
    });
    const seen = [];
    const handle = (jobs) => {
      seen.push(...jobs.map(({ id }) => Math.floor(ids.indexOf(id) / 60)));
      return finishes(jobs.toReversed());
    };
    await workAll(probes, { count: 4 }, () => isDrained(p), handle);
    expect(seen).toEqual(range(121).map((n) => Math.floor(n / 60)));
  });

  test("either record a late report or rescue its job, never both", async () => {
    const [p, other] = await openCompetitors(2);
    for (const _ of range(25)) {
      await p.addMany(10);
      await p.store.heartbeat(newHeartbeat("w", { missingAfter: -1 }));
      const jobs = await p.claim({ count: 10 });
      const [{ accepted }, rescued] = await Promise.all([
        p.store.exchange(finishes(jobs), null),
        other.store.rescue(0),
      ]);
      expect(rescued.jobs).toBe(accepted.filter((stands) => !stands).length);
      const ids = jobs.map(({ id }) => id);
      await p.expect(
        ids,
        accepted.map((stands) => (stands ? "finished" : "ready")),
      );
      await p.store.remove(ids);
    }
  });

  test("leave no lease with a worker that is removed while it claims", async () => {
    const [p, other] = await openCompetitors(2);
    await p.addMany(50);
    for (const round of range(40)) {
      await p.store.heartbeat(newHeartbeat("w", { missingAfter: -1 }));
      const wanted = request({ tasks: [task({ maxLosses: 99 })] });
      await Promise.all([
        p.store.exchange([], wanted),
        round % 2 ? other.store.unregister("w") : other.store.rescue(0),
      ]);
      const held = (await p.store.workers()).flatMap(({ jobs }) => jobs);
      expect(await p.store.count({})).toMatchObject({ running: held.length });
      await p.store.unregister("w");
    }
  });

  test("do everything at once without a deadlock, a stuck job or a wrong count", SLOW, async () => {
    const probes = await openCompetitors(7);
    const [p] = probes;
    const known = await p.addMany(20);
    const changeAtRandom = async ({ store }, seed) => {
      const random = seededRandom(seed + 1);
      const some = () => [...new Set(range(1 + random(6)).map(() => known.at(-1 - random(20))))];
      const kinds = [
        () => ({}),
        () => ({ parents: some(), lax: random(2) === 0 }),
        () => ({
          queue: ["q", "r"][random(2)],
          ...keyed(`k${random(3)}`, {
            concurrency: 1 + random(2),
            rate: random(3) ? null : { limit: 3, per: 10 },
          }),
        }),
        () => ({ unique: `u${random(4)}`, uniqueMode: ["keep", "debounce", "rerun"][random(3)] }),
        () => ({ runAt: { after: random(20) }, expires: { after: 15 }, maker: some()[0] }),
      ];
      const add = async () => {
        const jobs = range(4).map(() => newJob({ ...kinds[random(5)](), ...kinds[random(5)]() }));
        known.push(...((await store.enqueue([{ jobs }]))[0].ids ?? []));
      };
      const actions = [
        add,
        add,
        add,
        store.advance,
        () => store.cancel(some(), null),
        () => store.retry(some().map((id) => ({ id }))),
        () => store.remove(some().slice(0, 1)),
        () => store.update(some().map((id) => ({ id, progress: 1, notes: [["n", "1"]] }))),
        () => store.prune("finished", 0, '["", "", 0]'),
      ];
      for (const _ of range(120)) await actions[random(actions.length)]();
    };
    let isOver = false;
    const changing = Promise.all(probes.slice(0, 3).map(changeAtRandom)).finally(
      () => (isOver = true),
    );
    const random = seededRandom(9);
    const ends = [
      {},
      {},
      {},
      { type: "failed", error: "0" },
      { type: "retry", error: "0", delay: 2 },
      { type: "release", delay: 0, cause: "unstarted" },
    ];
    const handle = (jobs) => finishes(jobs).map((report) => ({ ...report, ...ends[random(6)] }));
    const wanted = {
      count: 5,
      queues: ["q", "r"],
      tasks: [task({ concurrency: 12, rate: { limit: 999, per: 50 } })],
    };
    await Promise.all([
      changing,
      workAll(probes.slice(3), wanted, () => isOver && isDrained(p), handle),
    ]);

    const user = await connect(probes.url);
    expect((await user.query(`TABLE ${schemaOf(probes.url)}.detached_leases`)).rows).toEqual([]);
    const { rows } = await user.query(
      `SELECT queue, task, status, count(*)::int FROM ${schemaOf(probes.url)}.jobs GROUP BY 1, 2, 3`,
    );
    expect(new Set((await p.store.stats()).counts)).toEqual(new Set(rows));
  });
});

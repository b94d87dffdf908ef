import { describe, expect, test } from "vitest";
import { newHeartbeat, newJob, request, toIds } from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import { isSkipped, ownServer, probeAt } from "./support.js";

describe.skipIf(isSkipped)("work that takes a Redis store several scripts", () => {
  test("lists and counts miss no job and see none twice", async () => {
    const probe = await probeAt((await ownServer()).url);
    const jobs = range(3300).map((index) =>
      newJob({
        queue: `q${index % 7}`,
        task: index % 1100 === 0 ? "rare" : "t",
        batch: "b",
        notes: ["a", "b"].slice(0, index % 3).map((name) => [name, "1"]),
      }),
    );
    const ids = await probe.insert({ jobs });
    const cases = [
      [{}, () => true],
      [{ notes: ["a", "b"] }, ({ notes }) => notes.length > 0],
      [{ batch: "b", tasks: ["rare"] }, ({ task }) => task === "rare"],
      [{ ids, queues: ["q1", "q2"] }, ({ queue }) => queue === "q1" || queue === "q2"],
    ];
    for (const [filter, matches] of cases) {
      const wanted = ids.filter((_, index) => matches(jobs[index])).reverse();
      expect(await probe.store.list(filter, null, 5000)).toEqual(wanted);
      expect(await probe.store.list(filter, wanted[0], 1001)).toEqual(wanted.slice(1, 1002));
      expect((await probe.store.count(filter)).waiting).toBe(wanted.length);
    }
  });

  test("a parent of thousands is read, searched for cycles and pruned", async () => {
    const probe = await probeAt((await ownServer()).url);
    const parent = await probe.add();
    await probe.run(parent);
    const children = await probe.addMany(2500, { parents: [parent] });
    const leaf = await probe.add({ parents: children.slice(-1), task: "u" });
    expect((await probe.job(parent)).children).toEqual(children);
    const retried = await probe.store.retry([{ id: parent, parents: [leaf] }]);
    expect(retried).toEqual([{ refused: "cycle" }]);

    const claims = [];
    for (const _ of range(3)) claims.push(...(await probe.claim({ count: 1000 })));
    const reports = claims.map(({ id, claim }) => ({ id, claim, type: "finished", result: null }));
    reports.at(-1).claim++;
    const { accepted } = await probe.store.exchange(reports, null);
    expect(accepted).toEqual(range(2500).map((index) => index < 2499));
    await probe.store.prune("finished", 0, null).then(({ removed }) => expect(removed).toBe(0));
    expect(await probe.prune("finished", 0)).toBe(2499);
    await probe.expect([parent], ["finished"]);
  });

  test("a job with thousands of readers is pruned once the last has finished", async () => {
    const probe = await probeAt((await ownServer()).url);
    const duplicate = await probe.add({ unique: "u", task: "u" });
    await probe.addMany(2000);
    const claims = [
      ...(await probe.claim({ count: 1000 })),
      ...(await probe.claim({ count: 1000 })),
    ];
    const jobs = [newJob({ unique: "u" })];
    await probe.store.enqueue(
      claims.map(({ id, claim }) => ({ jobs, step: { id, claim, name: "s" } })),
    );
    await probe.store.cancel([duplicate], null);
    const reports = claims.map(({ id, claim }) => ({ id, claim, type: "finished", result: null }));
    await probe.store.exchange(reports.slice(0, -1), null);
    expect(await probe.prune("cancelled", 0)).toBe(0);
    await probe.store.exchange(reports.slice(-1), null);
    expect(await probe.prune("cancelled", 0)).toBe(1);
  });

  test("two retries that would make a cycle together are not both applied", async () => {
    const { url } = await ownServer();
    const [one, other] = await Promise.all([probeAt(url), probeAt(url)]);
    for (const _ of range(10)) {
      const [a, b] = await one.addMany(2);
      const answers = await Promise.all([
        one.store.retry([{ id: a, parents: [b] }]),
        other.store.retry([{ id: b, parents: [a] }]),
      ]);
      expect(answers.flat().filter(Boolean)).toEqual([{ refused: "cycle" }]);
    }
  });

  test("workers with thousands of leases are listed, rescued and unregistered", async () => {
    let now = 1e12;
    const probe = await probeAt((await ownServer()).url, { now: () => now });
    const { store } = probe;
    await probe.addMany(4200);
    for (const worker of ["a", "b", "c"]) {
      await store.heartbeat(newHeartbeat(worker));
      for (const _ of range(2)) await store.exchange([], request({ worker, count: 700 }));
    }
    const listed = (await store.workers()).map(({ id, jobs }) => `${id} ${jobs.length}`);
    expect(listed).toEqual(["c 1400", "b 1400", "a 1400", "w 0"]);
    await store.unregister("c");
    now += 2000;
    expect(await store.rescue(1000)).toEqual({ workers: 2, jobs: 2800 });
    expect(await store.count({})).toMatchObject({ waiting: 4200, running: 0 });
    expect(toIds(await store.workers())).toEqual(["w"]);
  });

  test("thousands of locks and schedules are listed and reset", async () => {
    const { store } = await probeAt((await ownServer()).url);
    const names = range(1300).map(String);
    await Promise.all(names.map((name) => store.lock(name, "a", 1e6, 1)));
    const record = { version: "1", definition: "{}", nextRun: 5, lastRun: null };
    await store.enqueue(
      names.map((name) => ({
        jobs: [],
        schedule: { record: { ...record, name }, replaces: null },
      })),
    );
    for (const which of [null, { names }, { dueWithin: 0 }]) {
      expect((await store.schedules(which)).schedules).toHaveLength(1300);
    }
    for (const which of [null, names]) expect(await store.locks(which)).toHaveLength(1300);
    await store.reset("locks");
    expect(await store.locks(null)).toEqual([]);
  });
});

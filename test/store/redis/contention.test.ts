import { describe, expect, test } from "vitest";
import {
  keyed,
  newHeartbeat,
  newJob,
  request,
  task,
} from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import { isSkipped, ownServer, probeAt } from "./support.js";

async function competitors(count) {
  const { url } = await ownServer();
  return Promise.all(range(count).map(() => probeAt(url)));
}

describe.skipIf(isSkipped)("stores that compete for one Redis server", () => {
  test("keep a task's limit and each key's order, and claim each job once", async () => {
    const probes = await competitors(5);
    const ids = await probes[0].insert({
      jobs: range(300).map((index) => newJob(keyed(`k${index % 10}`))),
    });
    const started = [];
    const running = new Set();
    const tasks = [task({ concurrency: 4 })];
    const work = async ({ store }, worker) => {
      await store.heartbeat(newHeartbeat(worker));
      let reports = [];
      while (started.length < ids.length || reports.length > 0) {
        for (const { key } of reports) running.delete(key);
        const { jobs } = await store.exchange(reports, request({ worker, tasks, count: 2 }));
        for (const { key } of jobs) expect(running.size).toBe(running.add(key).size - 1);
        expect(running.size).toBeLessThanOrEqual(4);
        started.push(...jobs);
        reports = jobs.map((job) => ({ ...job, type: "finished", result: null }));
      }
    };
    await Promise.all(probes.map((probe, index) => work(probe, `worker ${index}`)));
    const byKey = started.toSorted((a, b) => a.key.localeCompare(b.key)).map(({ id }) => id);
    expect(byKey).toEqual(range(10).flatMap((key) => ids.filter((_, at) => at % 10 === key)));
  });

  test("add each unique job once, though their staged insertions interleave", async () => {
    const probes = await competitors(3);
    const jobs = range(2200).map((index) => newJob({ unique: String(index) }));
    const [first, ...others] = await Promise.all(probes.map((probe) => probe.insert({ jobs })));
    expect(others).toEqual([first, first]);
    expect(await probes[0].store.stats()).toMatchObject({ enqueued: 2200 });
  });

  test("release every child that is added while its parent finishes", async () => {
    const [worker, ...producers] = await competitors(3);
    const claim = await worker.take(await worker.add());
    const adding = [1, 2500].map((size, at) =>
      producers[at].addMany(size, { parents: [claim.id] }),
    );
    await Promise.race(adding);
    await Promise.all([worker.finish(claim), ...adding]);
    await worker.settle();
    const { counts } = await worker.store.stats();
    expect(counts.map(({ status, count }) => `${status} ${count}`).sort()).toEqual([
      "finished 1",
      "ready 2501",
    ]);
  });

  test("let either a rescue or a late report stand, never both", async () => {
    const [slow, rescuer] = await competitors(2);
    for (const round of range(10)) {
      await slow.store.heartbeat(newHeartbeat("late", { missingAfter: 0 }));
      const claim = await slow.take(await slow.add(), { worker: "late" });
      const racers = [() => slow.finish(claim), () => rescuer.store.rescue(0)];
      const answers = await Promise.all(
        (round % 2 ? racers : racers.toReversed()).map((go) => go()),
      );
      const [isAccepted, { jobs }] = round % 2 ? answers : answers.toReversed();
      expect(jobs).toBe(isAccepted ? 0 : 1);
      await slow.expect([claim.id], [isAccepted ? "finished" : "ready"]);
    }
  });
});

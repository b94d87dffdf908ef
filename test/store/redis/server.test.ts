import { describe, expect, test, vi } from "vitest";
import {
  keyed,
  newHeartbeat,
  newJob,
  request,
  task,
} from "../../../src/testing/conformance/probe.js";
import { isSkipped, keysOn, numbered, ownServer, probeAt } from "./support.js";

const full = { code: "STORE", message: expect.stringContaining("maxmemory") };

describe.skipIf(isSkipped)("a Redis server", () => {
  test("with an eviction policy gets one warning, also with CONFIG denied", async () => {
    const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    await probeAt((await ownServer()).url);
    expect(warn).not.toHaveBeenCalled();
    const server = await ownServer({
      "maxmemory-policy": "allkeys-lru",
      "rename-command": ["CONFIG", ""],
    });
    const { store } = await probeAt(server.url);
    server.cli("CLIENT", "KILL", "TYPE", "normal");
    await expect.poll(() => store.stats()).toMatchObject({ enqueued: 0 });
    expect(warn.mock.calls).toEqual([[expect.stringContaining("allkeys-lru"), expect.anything()]]);
  });

  test("serves a user who has only the store's keys, no channel and no dangerous command", async () => {
    const server = await ownServer();
    server.cli("ACL", "SETUSER", "app", "on", ">pw", "~{jobwarden}:*", "+@all", "-@dangerous");
    const probe = await probeAt(`redis://app:pw@127.0.0.1:${server.port}`);
    probe.store.listen(() => {});
    await probe.run(await probe.add());
    expect((await probe.store.stats()).counts).toMatchObject([{ status: "finished", count: 1 }]);
    await probe.store.reset("all");
    expect(keysOn(server)).toEqual(["meta"]);
  });

  test("that is full refuses an enqueue whole, and does all the rest", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const { store } = probe;
    const insertions = [{ jobs: numbered(4) }];
    const answer = await store.enqueue(insertions, "sent");
    const [done, failed, cancelled, removed] = answer[0].ids;
    const before = keysOn(server);
    server.cli("CONFIG", "SET", "maxmemory", 1);

    await expect(probe.add({ unique: "u", ...keyed("k") })).rejects.toMatchObject(full);
    await expect(probe.addMany(3000)).rejects.toMatchObject(full);
    const many = numbered(1500).map((job) => ({ jobs: [job] }));
    await expect(store.enqueue(many, "many")).rejects.toMatchObject(full);
    expect(keysOn(server)).toEqual(before);
    expect(await store.enqueue(insertions, "sent")).toEqual(answer);

    await (await probeAt(server.url)).run(done);
    await probe.run(failed, "failed");
    expect(await store.cancel([cancelled], null)).toEqual([cancelled]);
    expect(await store.remove([removed])).toEqual([null]);
    expect(await probe.prune("finished", 0)).toBe(1);
    expect(await store.list({}, null, 10)).toEqual([cancelled, failed]);

    server.cli("CONFIG", "SET", "maxmemory", 0);
    await probe.expect([await probe.add()], ["ready"]);
  });

  test("that fills up during an upload keeps none of it", async () => {
    const server = await ownServer({ maxmemory: "8mb" });
    const probe = await probeAt(server.url);
    const before = keysOn(server);
    const input = JSON.stringify("x".repeat(500));
    await expect(probe.addMany(30_000, { input })).rejects.toMatchObject(full);
    expect(keysOn(server)).toEqual(before);
  });

  test("whose scripts are flushed is sent them again", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const first = await probe.add();
    server.cli("SCRIPT", "FLUSH");
    const later = await Promise.all([probe.add(), probe.add()]);
    expect(await probe.claimIds()).toEqual([first, ...later]);
  });

  test("that is flushed has the store created again", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const lost = await probe.add();
    server.cli("FLUSHALL");
    await expect.poll(() => probe.store.heartbeat(newHeartbeat("w"))).toBeUndefined();
    const id = await probe.add();
    expect(id).toBeGreaterThan(lost);
    expect(await probe.claimIds()).toEqual([id]);
  });

  test("that has become a replica is unavailable until it is a primary again", async () => {
    const [server, primary] = await Promise.all([ownServer(), ownServer()]);
    const probe = await probeAt(server.url);
    server.cli("REPLICAOF", "127.0.0.1", primary.port);
    await expect(probe.add()).rejects.toMatchObject({ code: "UNAVAILABLE" });
    server.cli("REPLICAOF", "NO", "ONE");
    await probe.expect([await probe.add()], ["ready"]);
  });

  test("is not written to by a call with a value that would stop its script", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const before = keysOn(server);
    for (const bad of [{ priority: Number.NaN }, { siblings: [1] }, { queue: "\ud800" }]) {
      const jobs = [newJob({ notes: [["n", "1"]], ...keyed("k") }), newJob(bad)];
      await expect(probe.insert({ jobs })).rejects.toHaveProperty("code");
    }
    expect(keysOn(server)).toEqual(before);
  });

  test("keeps long times and priorities to the last digit", async () => {
    const now = 7_999_999_999_999_123;
    const probe = await probeAt((await ownServer()).url, { now: () => now });
    const priorities = [0.1 + 0.2, 0.3, -1e-300, Number.MAX_SAFE_INTEGER];
    for (const priority of priorities) await probe.add({ priority });
    await probe.add({ runAt: { after: 1 } });
    const { jobs, ...rest } = await probe.store.exchange([], request());
    expect(rest).toMatchObject({ now, nextDue: now + 1 });
    expect(jobs).toMatchObject(
      priorities.toSorted((a, b) => b - a).map((priority) => ({ priority, runAt: now })),
    );
    await probe.report(jobs[0], { type: "failed", error: "0" });
    expect(await probe.job(jobs[0].id)).toMatchObject({ finished: now, errors: [{ at: now }] });
    await probe.store.lock("l", "a", 1, 1);
    expect(await probe.store.locks(null)).toMatchObject([{ expires: now + 1 }]);
  });

  test("lends no slot for a job that has lost its maker", async () => {
    const probe = await probeAt((await ownServer()).url);
    const maker = await probe.add({ task: "u" });
    const [, own] = [await probe.add({ maker, unique: "u" }), await probe.add({ maker })];
    await probe.add({ unique: "u" });
    expect(await probe.claimIds({ count: 0, lenders: [maker] })).toEqual([own]);
  });

  test("is left with no key of a job, a key or a worker that is gone", async () => {
    const server = await ownServer();
    let now = 1e12;
    const probe = await probeAt(server.url, { now: () => now });
    const { store } = probe;
    const maker = await probe.add({ notes: [["n", "1"]], batch: "b", unique: "u", input: "1" });
    const key = keyed("k", { rate: { limit: 1, per: 10 } });
    const made = await probe.addMany(3, { maker, expires: { after: 1e6 }, ...key });
    const wide = await probe.addMany(1500, { task: "u" });
    const child = await probe.add({ parents: [maker, ...wide] });
    const claim = await probe.take(maker);
    await store.update([{ ...claim, step: ["s", "1"] }]);
    for (const reader of [claim, await probe.take(wide[0], { tasks: [task({ name: "u" })] })]) {
      await probe.insert({
        jobs: [newJob({ unique: "u" })],
        step: { ...reader, name: "duplicate" },
      });
    }
    await probe.report(claim, { type: "failed", error: "0" });
    await probe.take(made[0]);
    await store.cancel([made[0]], null);
    await store.retry([{ id: made[0] }]);
    await store.lock("l", "a", 10, 1);
    await store.broadcast({ id: "c", body: "1" }, null);
    await store.unregister("w");
    await store.remove([child, maker, ...made, ...wide]);
    await probe.settle();
    now += 1e9;
    await probe.prune("finished", 0);
    const lasting = keysOn(server).filter((name) => !/^(token|answers):/.test(name));
    expect(lasting).toEqual(["meta"]);
    for (const name of keysOn(server).filter((each) => each !== "meta")) {
      expect(Number(server.cli("PTTL", `{jobwarden}:1:${name}`))).toBeGreaterThan(0);
    }
  });
});

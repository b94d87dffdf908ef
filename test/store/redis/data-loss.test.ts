import { describe, expect, test } from "vitest";
import { keyed, newHeartbeat, newJob, toIds } from "../../../src/testing/conformance/probe.js";
import { isSkipped, ownServer, probeAt } from "./support.js";

const isBack = (probe) =>
  expect.poll(() => probe.store.heartbeat(newHeartbeat("w"))).toBeUndefined();

describe.skipIf(isSkipped)("a Redis server that has lost data", () => {
  test("gives no id again when it comes back empty, though a new process gets there first", async () => {
    const server = await ownServer();
    const old = await probeAt(server.url);
    const lost = await old.take(await old.add());
    await server.restart();
    const fresh = await probeAt(server.url);
    const claim = await fresh.take(await fresh.add());
    expect(claim.id).toBeGreaterThan(lost.id);
    await isBack(old);
    expect(await old.finish(lost, '"old"')).toBe(false);
    expect(await fresh.finish(claim, '"new"')).toBe(true);
    expect(await old.store.outcomes([lost.id])).toEqual([]);
  });

  test("gives no id again when it goes back under a connection that stays open", async () => {
    const server = await ownServer({ "enable-debug-command": "local" });
    const probe = await probeAt(server.url);
    server.cli("SAVE");
    const lost = await probe.addMany(900);
    server.cli("DEBUG", "RELOAD", "NOSAVE");
    expect(await probe.store.outcomes(lost)).toEqual([]);
    expect(await probe.add()).toBeGreaterThan(lost.at(-1));
  });

  test.each([
    ["with INFO", {}],
    ["without INFO", { "rename-command": ["INFO", ""] }],
  ])("gives no id or claim again each time that it loads one snapshot, %s", async (_, settings) => {
    const server = await ownServer(settings);
    const old = await probeAt(server.url);
    const id = await old.add();
    server.cli("SAVE");
    let lost = { claim: await old.take(id), id: await old.add() };
    for (const _ of [1, 2]) {
      await server.restart();
      const fresh = await probeAt(server.url);
      const next = { claim: await fresh.take(id), id: await fresh.add() };
      expect(next.id).toBeGreaterThan(lost.id);
      await isBack(old);
      expect(await old.store.update([{ ...lost.claim, step: ["s", "1"] }])).toEqual([false]);
      expect(await old.finish(lost.claim)).toBe(false);
      await fresh.store.heartbeat(newHeartbeat("w", { round: 1, holding: [next.claim] }));
      expect(await fresh.finish(next.claim)).toBe(true);
      lost = next;
    }
  });

  test("gives no claim again as a replica that takes over without the last writes", async () => {
    const primary = await ownServer({ "repl-diskless-sync-delay": 0 });
    const replica = await ownServer({ replicaof: ["127.0.0.1", primary.port] });
    const old = await probeAt(primary.url);
    const id = await old.add();
    await expect.poll(() => replica.cli("HLEN", "{jobwarden}:1:jobs")).toBe("1");
    replica.cli("REPLICAOF", "NO", "ONE");
    const lost = await old.take(id);
    const fresh = await probeAt(replica.url);
    const claim = await fresh.take(id);
    expect([await fresh.finish(lost), await fresh.finish(claim)]).toEqual([false, true]);
  });

  test("still takes the report of a claim that it has kept, and counts a new job's claims from 1", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const claim = await probe.take(await probe.add());
    server.cli("SAVE");
    await server.restart();
    await isBack(probe);
    expect(await probe.finish(claim)).toBe(true);
    expect(await probe.take(await probe.add())).toMatchObject({ claim: 1 });
  });

  test("skips ids if it takes over with a clock that is behind", async () => {
    const server = await ownServer();
    const ahead = (await (await probeAt(server.url)).add()) + 600e6;
    server.cli("HSET", "{jobwarden}:meta", "lastId", ahead, "server", "another");
    expect(await (await probeAt(server.url)).add()).toBe(ahead + 60e6 + 1);
  });
});

describe.skipIf(isSkipped)("a Redis store's ids", () => {
  test("go on following the time in a store that version 1 gave ids of 16 digits", async () => {
    const server = await ownServer({ "enable-debug-command": "local" });
    const probe = await probeAt(server.url);
    server.cli("HSET", "{jobwarden}:meta", "lastId", 1.7e15);
    server.cli("SAVE");
    const lost = await probe.add();
    server.cli("DEBUG", "RELOAD", "NOSAVE");
    expect(await probe.add()).toBeGreaterThan(lost);
  });

  test("keep every digit and their order, up to the largest safe integer", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    const { store } = probe;
    const last = Number.MAX_SAFE_INTEGER;
    server.cli("HSET", "{jobwarden}:meta", "lastId", last - 4);
    const maker = await probe.add();
    const claim = await probe.take(maker);
    const jobs = [
      newJob({ maker, ...keyed("k") }),
      newJob({ unique: "u" }),
      newJob({ siblings: [0] }),
    ];
    const insertion = { jobs, step: { ...claim, name: "s" } };
    const ids = [last - 2, last - 1, last];
    expect([await probe.insert(insertion), await probe.insert(insertion)]).toEqual([ids, ids]);
    expect(await probe.add({ unique: "u" })).toBe(last - 1);
    expect(await store.list({}, last, 9)).toEqual([last - 1, last - 2, maker]);
    expect(await store.keyHolders("k")).toEqual([last - 2]);
    expect(await probe.job(last - 2)).toMatchObject({ maker, children: [last] });
    expect(await probe.claimIds()).toEqual([last - 2, last - 1]);
    expect(toIds((await store.inbox("w", [])).running)).toEqual([maker, last - 2, last - 1]);
    await store.cancel([maker], null);
    await probe.settle();
    expect(toIds(await store.takeEndings())).toEqual([last - 2, last]);
    expect(server.cli("HGET", "{jobwarden}:meta", "lastId")).toBe(String(last));
  });
});

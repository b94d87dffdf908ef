import { once } from "node:events";
import { createServer } from "node:net";
import { Redis } from "ioredis";
import { createQueue } from "jobwarden/queue";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { padId } from "../../../src/store/redis/encoding.js";
import { startSentinel } from "../../support/servers/redis.js";
import { isSkipped, openStore, ownServer, probeAt } from "./support.js";

async function startSentinelFor(primary) {
  const sentinel = await startSentinel("main", primary);
  onTestFinished(sentinel.stop);
  return sentinel;
}

function createClient(...ports) {
  const sentinels = ports.map((port) => ({ host: "127.0.0.1", port }));
  return new Redis({ name: "main", sentinels, lazyConnect: true });
}

/** A primary, a replica that has caught up, and a Sentinel that knows both. */
async function replicated() {
  const primary = await ownServer({ "repl-diskless-sync-delay": 0 });
  const replica = await ownServer({ replicaof: ["127.0.0.1", primary.port] });
  await expect.poll(() => primary.cli("INFO", "replication")).toContain("state=online");
  const sentinel = await startSentinelFor(primary);
  await expect.poll(() => sentinel.cli("SENTINEL", "REPLICAS", "main")).toMatch(/link-status\nok/);
  return { primary, replica, sentinel };
}

describe.skipIf(isSkipped)("a store behind Sentinel", () => {
  test("leaves the old primary when a failover is announced, before that is demoted", async () => {
    const { primary, replica, sentinel } = await replicated();
    const probe = await probeAt(undefined, { connection: createClient(sentinel.port) });
    // Sentinel cannot demote it now, so nothing but the announcement can move the store.
    primary.cli("ACL", "SETUSER", "default", "-slaveof", "-replicaof", "-client|kill");
    expect(sentinel.cli("SENTINEL", "FAILOVER", "main")).toBe("OK");
    await expect.poll(() => replica.cli("ROLE")).toMatch(/^master/);
    const isOnNewPrimary = async () =>
      replica.cli("HEXISTS", "{jobwarden}:1:jobs", padId(await probe.add()));
    await expect.poll(isOnNewPrimary).toBe("1");
    expect(primary.cli("ROLE")).toMatch(/^master/);
  });

  test("loses no enqueue in a failover for which writes are paused", async () => {
    const { primary, replica, sentinel } = await replicated();
    const queue = await createQueue({
      store: await openStore({ connection: createClient(sentinel.port) }),
    });
    await queue.enqueue("t");
    await expect.poll(() => replica.cli("HLEN", "{jobwarden}:1:jobs")).toBe("1");
    primary.cli("CLIENT", "PAUSE", 20_000, "WRITE");
    const held = queue.enqueueMany("t", [1, 2]);
    expect(sentinel.cli("SENTINEL", "FAILOVER", "main")).toBe("OK");
    await held;
    expect(replica.cli("HLEN", "{jobwarden}:1:jobs")).toBe("3");
    await queue.close();
  });

  test("gets past a first Sentinel that is silent, and then asks it last", async () => {
    const primary = await ownServer();
    const sentinel = await startSentinelFor(primary);
    const asked = [];
    const silent = createServer((socket) => asked.push(socket.on("error", () => {})));
    await once(silent.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => {
      for (const socket of asked) socket.destroy();
      silent.close();
    });
    const connection = createClient(silent.address().port, sentinel.port);
    const duplicate = vi.spyOn(connection, "duplicate");
    const probe = await probeAt(undefined, { connection, timeout: "3s" });
    primary.cli("CLIENT", "KILL", "TYPE", "normal");
    await expect.poll(() => probe.store.stats()).toMatchObject({ enqueued: 0 });
    expect(duplicate.mock.lastCall[0].sentinels[0].port).toBe(sentinel.port);
  });
});

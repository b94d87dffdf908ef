import { spawn } from "node:child_process";
import { once } from "node:events";
import { describe, expect, onTestFinished, test } from "vitest";
import { task, toIds } from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import { isSkipped, keysOn, ownServer, probeAt, proxyTo } from "./support.js";
import { writeVersion1 } from "./version1.js";

const COUNT = 4000;
const key = { name: "k", concurrency: 2 };

/** Every other job has the key, and the others fell due in the opposite order to their ids. */
const mixed = (id) =>
  id % 2 ? { runAt: COUNT - id } : { key, task: "keyed", status: id === 2 ? "ready" : "parked" };

async function serverWithMixedJobs() {
  const server = await ownServer();
  await writeVersion1(server.url, COUNT, mixed);
  return server;
}

async function expectMigrated(server) {
  const probe = await probeAt(server.url);
  const claimed = [];
  for (const _ of range(3)) claimed.push(...(await probe.claimIds({ count: 1000 })));
  expect(claimed).toEqual(range(COUNT / 2).map((index) => COUNT - 1 - 2 * index));
  const tasks = [task({ name: "keyed" })];
  for (const expected of [[2], [4], []]) expect(await probe.claimIds({ tasks })).toEqual(expected);
  expect(await probe.store.keyHolders("k")).toEqual([2, 4]);
  expect(server.cli("ZCARD", "{jobwarden}:1:turns:1:k:1:q:keyed")).toBe(String(COUNT / 2 - 2));
  expect(keysOn(server)).not.toContain("parked:k");
}

/** A process that opens the store and closes it. */
function opener(url) {
  const code = `import { redisStore } from "jobwarden/redis";
    await (await redisStore({ url: process.argv[1], timeout: "1m" })).close();`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", code, url], {
    stdio: "inherit",
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  return child;
}

describe.skipIf(isSkipped)("a Redis store of schema version 1", () => {
  test("is migrated once by ten processes that open it together", async () => {
    const server = await serverWithMixedJobs();
    const exits = await Promise.all(range(10).map(() => once(opener(server.url), "exit")));
    expect(exits).toEqual(range(10).map(() => [0, null]));
    expect(server.cli("HEXISTS", "{jobwarden}:meta", "migration")).toBe("0");
    await expectMigrated(server);
  });

  test("shuts out version 1 from the first step, and is completed after a kill", async () => {
    const server = await serverWithMixedJobs();
    const { proxy, url } = await proxyTo(server);
    let steps = 0;
    const child = opener(url);
    proxy.loseReply(
      (text) => text.includes("\r\nmigrate\r\n") && ++steps === 3 && child.kill("SIGKILL"),
    );
    expect(await once(child, "exit")).toEqual([null, "SIGKILL"]);
    // Every script of version 1 starts by refusing a store whose `version` is above 1.
    expect(server.cli("HGET", "{jobwarden}:meta", "version")).toBe("2");
    expect(server.cli("HGET", "{jobwarden}:meta", "migration")).toMatch(/^2 [1-9]/);
    await expectMigrated(server);
  });

  test("comes to no harm if its jobs are scanned twice", async () => {
    const server = await serverWithMixedJobs();
    await probeAt(server.url);
    server.cli("HSET", "{jobwarden}:meta", "migration", "1 0");
    await expectMigrated(server);
  });

  test("is migrated by an open store when the server goes back to it", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    server.cli("FLUSHALL");
    await writeVersion1(server.url, COUNT, mixed);
    expect(await probe.store.keyHolders("k")).toEqual([2]);
    await expectMigrated(server);
  });

  test("has its keys admit a job of each task", async () => {
    const server = await ownServer();
    const fields = [{ task: "u" }, { task: "u", status: "parked" }, { status: "parked" }];
    await writeVersion1(server.url, 3, (id) => ({ key, ...fields[id - 1] }));
    await (await probeAt(server.url)).expect([1, 2, 3], ["ready", "parked", "ready"]);
    expect(keysOn(server)).toContain("holders:k");
  });

  test("keeps the jobs made by one that has steps and has not finished", async () => {
    const server = await ownServer();
    const finished = { status: "finished", finished: 1 };
    const makers = [{ hasSteps: true }, {}, { hasSteps: true, ...finished }];
    await writeVersion1(server.url, 6, (id) => makers[id - 1] ?? { ...finished, maker: id - 3 });
    const probe = await probeAt(server.url);
    await probe.prune("finished", 0);
    expect(await probe.store.list({}, null, 9)).toEqual([4, 2, 1]);
    await probe.run(1);
    expect(await probe.prune("finished", 0)).toBe(2);
  });

  test("counts the claims of its rates as made at the migration", async () => {
    const server = await ownServer();
    let now = 1e12;
    const lapses = [now - 1, ...range(1500).map(() => now + 1e6)];
    await writeVersion1(server.url, 2, () => ({}), { "task:t": lapses });
    const probe = await probeAt(server.url, { now: () => now });
    const tasks = [task({ rate: { limit: 1501, per: 1000 } })];
    now += 999;
    expect(await probe.claimIds({ tasks })).toEqual([1]);
    now += 1;
    expect(await probe.claimIds({ tasks })).toEqual([2]);
  });

  test("has its large inputs measured, so that a claim does not fetch too many", async () => {
    const server = await ownServer();
    await writeVersion1(server.url, 3, () => ({ input: JSON.stringify("x".repeat(5000)) }));
    const probe = await probeAt(server.url);
    server.cli("CONFIG", "SET", "slowlog-log-slower-than", 0);
    expect(toIds(await probe.claim({ maxBytes: 1 }))).toEqual([1]);
    expect(server.cli("SLOWLOG", "GET", -1)).toMatch(/HMGET\n\S+inputs\n0+1\n(?!0+2\n)/);
  });
});

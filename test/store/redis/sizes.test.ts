import { createQueue } from "jobwarden/queue";
import { describe, expect, onTestFinished, test } from "vitest";
import { MAX_ANSWER_BYTES } from "../../../src/store/index.js";
import { request, task, toIds } from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import { isSkipped, openStore, ownServer, probeAt, proxyTo } from "./support.js";

const LARGE = JSON.stringify("x".repeat(1_100_000));

/** A server that closes a connection whose reply is much over `MAX_ANSWER_BYTES`. */
async function strictProbe() {
  const server = await ownServer();
  server.cli("CONFIG", "SET", "client-output-buffer-limit", `normal ${1.5 * MAX_ANSWER_BYTES} 0 0`);
  return probeAt(server.url);
}

describe.skipIf(isSkipped)("a Redis store with large values", () => {
  test("gives many large results, and their jobs, in bounded replies", async () => {
    const probe = await strictProbe();
    const ids = await probe.addMany(20);
    const reports = (await probe.claim()).map((job) => ({
      ...job,
      type: "finished",
      result: LARGE,
    }));
    await probe.store.exchange(reports, null);
    const whole = (jobs) => toIds(jobs.filter(({ result }) => result === LARGE));
    expect(whole(await probe.store.outcomes(ids))).toEqual(ids);
    expect(whole(await probe.store.outcomes(ids, MAX_ANSWER_BYTES))).toEqual(ids.slice(0, 7));
    expect(whole((await probe.store.read(ids)).jobs)).toEqual(ids);
    const { jobs, unread } = await probe.store.read(ids, 2 * MAX_ANSWER_BYTES);
    expect([whole(jobs), unread]).toEqual([ids.slice(0, 15), 5]);
  });

  test("reads one job's many large steps in bounded replies", async () => {
    const probe = await strictProbe();
    const claim = await probe.take(await probe.add());
    const names = range(15).map((index) => `step ${10 + index}`);
    await probe.store.update(names.map((name) => ({ ...claim, step: [name, LARGE] })));
    const { steps } = (await probe.store.read([claim.id], 1)).jobs[0];
    expect(steps.filter(([, text]) => text === LARGE).map(([name]) => name)).toEqual(names);
  });

  test("passes on a large reason for a cancellation in bounded steps", async () => {
    const probe = await strictProbe();
    const maker = await probe.add();
    const made = await probe.addMany(15, { maker });
    await probe.store.cancel([maker], LARGE);
    expect(await probe.store.advance()).toBe(true);
    await probe.settle();
    const taken = [await probe.store.takeEndings(), await probe.store.takeEndings()];
    expect(toIds(taken.flat())).toEqual(made);
  });

  test("keeps a claim of small inputs within maxBytes too", async () => {
    const probe = await strictProbe();
    const ids = await probe.addMany(5, { input: "1234567890" });
    expect(await probe.claimIds({ maxBytes: 35 })).toEqual(ids.slice(0, 3));
  });

  test("finds each task among hundreds, whatever its name", async () => {
    const probe = await strictProbe();
    const names = ["t1", "t", "a\n", "\nt", '{"most":1}', "%.", ...range(300).map((n) => `t${n}x`)];
    for (const name of [...names.slice(0, 6), "t2", "1"]) await probe.add({ task: name });
    const tasks = names.map((name) => task({ name }));
    const { jobs } = await probe.store.exchange([], request({ tasks }));
    expect(jobs.map((job) => job.task)).toEqual(names.slice(0, 6));
  });
});

describe.skipIf(isSkipped)("a Redis server with a low proto-max-bulk-len", () => {
  const limitedServer = () => ownServer({ "proto-max-bulk-len": "2mb" });
  const MIB = 2 ** 20;

  // The server closes the connection at the start of the value. Its reply may still be read after
  // a value that fits in the socket's buffers, but a larger one fails while it is being written.
  test.each([
    ["just above the limit", () => "x".repeat(2 * MIB)],
    ["far above the limit", () => "x".repeat(15 * MIB)],
    ["above the limit in bytes, but not in characters", () => "€".repeat(1.5 * MIB)],
  ])("refuses a value that is %s as TOO_LARGE", async (_, makeValue) => {
    const probe = await probeAt((await limitedServer()).url);
    const input = JSON.stringify(makeValue());
    await expect(probe.add({ input })).rejects.toMatchObject({ code: "TOO_LARGE" });
    expect(await probe.store.stats()).toMatchObject({ enqueued: 0 });
  });

  test("sends the call after a refusal on a new connection", async () => {
    const { proxy, url } = await proxyTo(await limitedServer());
    // The server gets only the length of a value of 10 MB or more, so its refusal is always read.
    proxy.cutRequestsAfter(/\$\d{8}\r\n/);
    const probe = await probeAt(url);
    const input = JSON.stringify("x".repeat(15 * MIB));
    await expect(probe.add({ input })).rejects.toThrow("invalid bulk length");
    expect(await probe.store.stats()).toMatchObject({ enqueued: 0 });
  });

  test("finds the limit as a user who may not send CONFIG", async () => {
    const server = await limitedServer();
    server.cli("ACL", "SETUSER", "default", "-@dangerous", "+info");
    const probe = await probeAt(server.url);
    const input = JSON.stringify("x".repeat(15 * MIB));
    await expect(probe.add({ input })).rejects.toMatchObject({ code: "TOO_LARGE" });
  });

  test("takes the value once the limit has been raised", async () => {
    const server = await limitedServer();
    const probe = await probeAt(server.url);
    const input = JSON.stringify("x".repeat(15 * MIB));
    await expect(probe.add({ input })).rejects.toMatchObject({ code: "TOO_LARGE" });
    server.cli("CONFIG", "SET", "proto-max-bulk-len", "16mb");
    await probe.add({ input });
    expect(await probe.store.stats()).toMatchObject({ enqueued: 1 });
  });

  test("a lost connection is still UNAVAILABLE for a large value below the limit", async () => {
    const server = await limitedServer();
    const probe = await probeAt(server.url);
    server.cli("CLIENT", "KILL", "TYPE", "normal");
    await expect(probe.add({ input: LARGE })).rejects.toMatchObject({ code: "UNAVAILABLE" });
  });

  test("a result above the limit fails its job, and the other jobs finish", async () => {
    const store = await openStore({ url: (await limitedServer()).url });
    const queue = await createQueue({ store, tasks: { make: (size) => "x".repeat(size) } });
    onTestFinished(() => queue.close());
    const jobs = await Promise.all([1, 15 * MIB, 2].map((size) => queue.enqueue("make", size)));
    await queue.work();
    const outcomes = await Promise.allSettled(jobs.map((job) => job.await()));
    expect(outcomes).toMatchObject([
      { value: "x" },
      { reason: { code: "TOO_LARGE" } },
      { value: "xx" },
    ]);
  });
});

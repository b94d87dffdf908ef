import { describe, expect, test } from "vitest";
import { newJob } from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import { isSkipped, keysOn, numbered, ownServer, probeAt, proxyTo } from "./support.js";

const operation = (name) => (text) => text.includes(`\r\n${name}\r\n`);
const POINTS = { upload: (text) => text.includes('"part":2'), commit: operation("enqueue") };

const storedIds = async ({ store }) => (await store.list({}, null, 10_000)).reverse();

/** Two stores on one server, and a way to cut one's enqueue off after its second part or its commit. */
async function setUp() {
  const server = await ownServer();
  const { proxy, url } = await proxyTo(server);
  const [producer, other] = await Promise.all([probeAt(url), probeAt(server.url)]);
  const send = (insertion) => producer.store.enqueue([insertion], "token");
  async function interrupt(point, insertion) {
    proxy.loseReply(POINTS[point]);
    await expect(send(insertion)).rejects.toMatchObject({ code: "UNAVAILABLE" });
  }
  return { server, other, send, interrupt };
}

describe.skipIf(isSkipped)("an insertion too large for one Redis script", () => {
  test("is unseen and expires if its producer stops before the commit", async () => {
    const { server, other, interrupt } = await setUp();
    await interrupt("upload", { jobs: numbered(3500) });
    expect(await other.claim()).toEqual([]);
    expect(await other.store.stats()).toMatchObject({ enqueued: 0, counts: [] });
    expect(keysOn(server)).toContain("parts:0:token");
    expect(Number(server.cli("PTTL", "{jobwarden}:1:parts:0:token"))).toBeGreaterThan(0);
  });

  test("is completed by others if its producer stops after the commit", async () => {
    const { server, other, interrupt } = await setUp();
    await interrupt("commit", { jobs: numbered(3500) });
    expect(server.cli("PTTL", "{jobwarden}:1:parts:0:token")).toBe("-1");
    server.cli("CONFIG", "SET", "maxmemory", 1);
    await other.settle();
    expect(await other.store.count({})).toMatchObject({ waiting: 3500 });
  });

  test.each(["upload", "commit"])("is added once when sent again after its %s", async (point) => {
    const { other, send, interrupt } = await setUp();
    const insertion = { jobs: numbered(3500) };
    await interrupt(point, insertion);
    await other.store.advance();
    const answers = await Promise.all([send(insertion), send(insertion)]);
    const answer = [{ ids: await storedIds(other), existing: [] }];
    expect(answers).toEqual([answer, answer]);
    expect(await other.store.stats()).toMatchObject({ enqueued: 3500 });
    expect(await other.job(answer[0].ids[3499])).toMatchObject({ input: "3499" });
  });

  test("keeps its parents from pruning, and knows how those that were removed had ended", async () => {
    const { other, send, interrupt } = await setUp();
    const [kept, done, dropped] = await other.addMany(3);
    for (const id of [kept, done]) await other.run(id);
    const children = [kept, done, dropped].map((id) => newJob({ parents: [id] }));
    const insertion = { jobs: [...numbered(1500), ...children] };
    await interrupt("commit", insertion);
    expect(await other.prune("finished", 0)).toBe(0);
    await other.store.remove([done, dropped]);
    const [{ ids }] = await send(insertion);
    await other.expect(ids.slice(-3), ["ready", "ready", "PARENT_FAILED"]);
  });

  test("holds back a join until its last parent is linked", async () => {
    const { other, send, interrupt } = await setUp();
    const [duplicate] = await other.addMany(1, { unique: "u" });
    const jobs = [...numbered(2100), newJob({ unique: "u" })];
    const join = newJob({ parents: [duplicate], siblings: range(jobs.length), task: "join" });
    const insertion = { jobs: [...jobs, join] };
    await interrupt("commit", insertion);
    while (await other.store.advance()) {
      const { counts } = await other.store.stats();
      expect(counts).not.toContainEqual(expect.objectContaining({ task: "join", status: "ready" }));
    }
    const [{ ids, existing }] = await send(insertion);
    expect(existing).toEqual([2100]);
    expect((await other.job(ids.at(-1))).parents).toEqual([duplicate, ...ids.slice(0, 2100)]);
    for (let jobs = await other.claim({ count: 1000 }); jobs.length > 0; ) {
      const reports = jobs.map(({ id, claim }) => ({ id, claim, type: "finished", result: null }));
      await other.store.exchange(reports, null);
      jobs = await other.claim({ count: 1000 });
    }
    await other.expect(ids.slice(-1), ["ready"]);
  });

  test("as a step, is found by a rerun that starts before it is complete", async () => {
    const { other, interrupt } = await setUp();
    const claim = await other.take(await other.add());
    const insertion = { jobs: numbered(2500), step: { ...claim, name: "fan" } };
    await interrupt("commit", insertion);
    const [{ ids, existing }] = await other.store.enqueue([insertion], "rerun");
    expect([ids, existing]).toEqual([(await storedIds(other)).slice(1), range(2500)]);
    expect(await other.store.stats()).toMatchObject({ enqueued: 2501 });
  });

  test("as a step, keeps its jobs from pruning until the job that made it has finished", async () => {
    const { other, send } = await setUp();
    const claim = await other.take(await other.add());
    const [{ ids }] = await send({ jobs: numbered(1500), step: { ...claim, name: "fan" } });
    await other.store.cancel(ids, null);
    expect(await other.prune("cancelled", 0)).toBe(0);
    await other.finish(claim);
    expect(await other.prune("cancelled", 0)).toBe(1500);
  });

  test("as a step, is cancelled whole with the job that made it", async () => {
    const { other, interrupt } = await setUp();
    const claim = await other.take(await other.add());
    const jobs = numbered(2500, { maker: claim.id });
    await interrupt("commit", { jobs, step: { ...claim, name: "fan" } });
    await other.store.cancel([claim.id], null);
    await other.settle();
    expect(await other.store.count({})).toMatchObject({ cancelled: 2501, waiting: 0 });
  });

  test("keeps its place among the other insertions of its call, as do large inputs", async () => {
    const { other } = await setUp();
    const large = numbered(3, { input: JSON.stringify("é".repeat(3_000_000)) });
    const sizes = [numbered(2), numbered(1200), [], large, numbered(1)];
    const answers = await other.store.enqueue(sizes.map((jobs) => ({ jobs })));
    expect(answers.map(({ ids }) => ids.length)).toEqual([2, 1200, 0, 3, 1]);
    expect(answers.flatMap(({ ids }) => ids)).toEqual(await storedIds(other));
    expect((await other.job(answers[3].ids[2])).input === large[2].input).toBe(true);
  });
});

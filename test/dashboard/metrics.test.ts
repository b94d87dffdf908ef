import { hasSubscribers } from "node:diagnostics_channel";
import { createPool, JobwardenError, pipeline, supervise } from "jobwarden";
import { createMetrics } from "jobwarden/dashboard";
import { expect, test, vi } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { fakeTime, never, sleep, throwing } from "../support/in-process.js";
import { range, untilAborted } from "../support/index.js";
import { served, testQueue } from "./support.js";

const SAMPLE = /^jobwarden_([a-z_]+(?:\{(?:[a-z]+="(?:[^"\\\n]|\\[\\"n])*",?)+\})?) ([\d.e+-]+)$/;

/** The samples by name and labels. Every line must be well formed, and no series may repeat. */
function parse(text) {
  const lines = text
    .split("\n")
    .filter((line) => line && !/^# (HELP|TYPE) jobwarden_\w+ \S/.test(line));
  expect(lines.filter((line) => !SAMPLE.test(line))).toEqual([]);
  const samples = new Map(
    lines.map((line) => SAMPLE.exec(line)).map(([, name, value]) => [name, Number(value)]),
  );
  expect(samples.size).toBe(lines.length);
  return Object.fromEntries(samples);
}

const outage = async () => {
  throw new JobwardenError("UNAVAILABLE", "The server is away");
};

test("it reports a queue's depth, its oldest job, and the waits, runs and outcomes", async () => {
  let now = 1_000_000;
  const queue = await testQueue({ store: await memoryStore({ now: () => now }) });
  await using metrics = createMetrics({ queue });
  await queue.enqueueMany("echo", [1, 2]);
  await queue.enqueue("fail", "no", { attempts: 2, backoff: 0 });
  await (await queue.enqueue("hang")).cancel();
  await queue.enqueue("echo", 3, { queue: "idle" });
  await queue.enqueue("echo", 4, { queue: "idle", delay: "1h" });
  await queue.pause("idle");
  now += 20_000;
  await queue.drain();
  expect(parse(await metrics.text())).toMatchObject({
    store_up: 1,
    enqueued_total: 6,
    'jobs{queue="idle",state="waiting"}': 2,
    'jobs{queue="default",state="finished"}': 2,
    'ready_jobs{queue="idle"}': 1,
    'oldest_waiting_seconds{queue="idle"}': 20,
    'queue_paused{queue="idle"}': 1,
    'job_wait_seconds_bucket{queue="default",task="echo",le="10"}': 0,
    'job_wait_seconds_bucket{queue="default",task="echo",le="30"}': 2,
    'job_wait_seconds_sum{queue="default",task="echo"}': 40,
    'job_run_seconds_bucket{queue="default",task="fail",le="+Inf"}': 2,
    'job_outcomes_total{queue="default",task="echo",outcome="finished"}': 2,
    'job_outcomes_total{queue="default",task="fail",outcome="retried"}': 1,
    'job_outcomes_total{queue="default",task="fail",outcome="failed"}': 1,
    'job_outcomes_total{queue="default",task="hang",outcome="cancelled"}': 1,
  });
});

test("a pool's waits leave out delays, and its runs leave out waits", async () => {
  const advance = fakeTime();
  await using metrics = createMetrics();
  await using pool = createPool({ name: "images", size: 1, onError() {} });
  pool.performMany([1, 2], () => sleep(2000));
  pool.perform(throwing(new Error("no")), { delay: "1m", attempts: 2, backoff: "1m" });
  await advance(1);
  expect(parse(await metrics.text())).toMatchObject({
    'process_jobs{kind="pool",path="images",state="waiting"}': 2,
    'process_jobs{kind="pool",path="images",state="running"}': 1,
  });
  for (const ms of [1999, 2000, 56_000, 60_000]) await advance(ms);
  expect(parse(await metrics.text())).toMatchObject({
    'pool_wait_seconds_sum{pool="images"}': 2,
    'pool_wait_seconds_count{pool="images"}': 4,
    'pool_run_seconds_sum{pool="images"}': 4,
    'pool_outcomes_total{pool="images",outcome="finished"}': 2,
    'pool_outcomes_total{pool="images",outcome="retried"}': 1,
    'pool_outcomes_total{pool="images",outcome="failed"}': 1,
  });
});

test("it counts restarts and a pipeline's stages", async () => {
  await using metrics = createMetrics();
  await using line = pipeline().stage("parse", Number);
  await line.push("1");
  await using app = await supervise([{ id: "ticker", run: ({ signal }) => untilAborted(signal) }], {
    name: "app",
    onError() {},
  });
  app.child("ticker").kill();
  await expect
    .poll(async () => parse(await metrics.text()))
    .toMatchObject({
      'restarts_total{supervisor="app",child="ticker"}': 1,
      'pool_outcomes_total{pool="parse",outcome="finished"}': 1,
    });
});

test("labels are escaped", async () => {
  await using metrics = createMetrics();
  await using pool = createPool({ name: 'a"} 1\nb\\' });
  await pool.asyncPerform(() => {});
  const series = String.raw`pool_outcomes_total{pool="a\"} 1\nb\\",outcome="finished"}`;
  expect(parse(await metrics.text())[series]).toBe(1);
});

test("names without end share one series past a thousand, and none is lost", async () => {
  await using metrics = createMetrics();
  for (const n of range(1010)) {
    await using pool = createPool({ name: `tenant-${n}` });
    await pool.asyncPerform(() => {});
  }
  const outcomes = Object.entries(parse(await metrics.text())).filter(([name]) =>
    /^pool_outcomes.*"finished"/.test(name),
  );
  expect(outcomes).toHaveLength(1001);
  expect(outcomes.at(-1)).toEqual(['pool_outcomes_total{pool="(other)",outcome="finished"}', 10]);
});

test("a counter has its series at 0 before its first count, so that increase() sees that", async () => {
  const queue = await testQueue();
  await using metrics = createMetrics({ queue });
  await using _pool = createPool({ name: "images" });
  await using _app = await supervise(
    [{ id: "poller", run: ({ signal }) => untilAborted(signal) }],
    {
      name: "app",
    },
  );
  await queue.enqueue("echo", 1, { queue: "other" });
  await queue.drain({ queues: ["other"] });
  expect(parse(await metrics.text())).toMatchObject({
    'job_outcomes_total{queue="default",task="fail",outcome="failed"}': 0,
    'job_outcomes_total{queue="other",task="echo",outcome="failed"}': 0,
    'pool_outcomes_total{pool="images",outcome="failed"}': 0,
    'restarts_total{supervisor="images",child="worker"}': 0,
    'restarts_total{supervisor="app",child="poller"}': 0,
  });
});

test("a scrape builds the tree of a service once", async () => {
  await using metrics = createMetrics();
  await using named = createPool({ name: "images" });
  await using unnamed = createPool();
  const [namedTree, unnamedTree] = [named, unnamed].map((pool) => vi.spyOn(pool, "tree"));
  await metrics.text();
  expect(namedTree).toHaveBeenCalledOnce();
  expect(unnamedTree).toHaveBeenCalledOnce();
});

test("closed or switched off, it listens to nothing", async () => {
  const metrics = createMetrics();
  expect(hasSubscribers("jobwarden:pool")).toBe(true);
  await metrics.close();
  const client = await served({ metrics: false });
  expect(["jobwarden:pool", "jobwarden:supervisor"].filter(hasSubscribers)).toEqual([]);
  expect((await client.get("metrics")).status).toBe(404);
});

test("without the UI there are only metrics and health", async () => {
  const client = await served({ queue: await testQueue(), ui: false });
  const answers = await Promise.all(
    ["metrics", "health", "", "api/jobs"].map((path) => client.get(path)),
  );
  expect(answers.map(({ status }) => status)).toEqual([200, 200, 404, 404]);
  expect(answers[0].headers["content-type"]).toBe("text/plain; version=0.0.4; charset=utf-8");
});

test("a store that never answers does not hold up a scrape", async () => {
  const store = await memoryStore();
  await using metrics = createMetrics({ queue: await testQueue({ store }) });
  vi.spyOn(store, "stats").mockImplementation(never);
  const advance = fakeTime();
  const text = metrics.text();
  await advance(5000);
  expect(parse(await text)).toHaveProperty("store_up", 0);
});

test.each([
  ["the store", "outcomes", /The server is away/],
  ["the claim loop", "exchange", /cannot claim or record jobs/],
])("health fails while %s does, and recovers", async (_, method, problem) => {
  const store = await memoryStore();
  const queue = await testQueue({ store, onError() {} });
  const client = await served({ queue });
  await queue.work();
  expect((await client.get("health")).status).toBe(200);
  const broken = vi.spyOn(store, method).mockImplementation(outage);
  await queue.enqueue("echo", 1);
  await expect
    .poll(() => client.get("health"))
    .toMatchObject({
      status: 503,
      body: { ok: false, problems: [expect.stringMatching(problem)] },
    });
  broken.mockRestore();
  await expect.poll(() => client.get("health")).toMatchObject({ status: 200, body: { ok: true } });
});

// jobwarden's side of the durable benchmarks. Each case takes the URL of an empty store.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { createQueue } from "../../dist/queue/index.js";
// The first worker would load this, and Effect with it. Like each peer, it is loaded before the timing begins.
import "../../dist/queue/worker/index.js";
import { median, perSecond, range } from "./measure.js";
import { LOAD_BACKOFF, LOAD_CONCURRENCY, realisticLoad } from "./realistic-load.js";

export const JOBS = 50_000;
export const CONCURRENCY = 50;

/** Opens a queue with the task `echo`. `whenRun(count)` resolves when it has been called so often. */
export async function openQueue(store, options) {
  let calls = 0;
  let goal = { count: -1 };
  const echo = async (input) => {
    if (++calls === goal.count) goal.reached();
    return input;
  };
  const approval = (_, ctx) => ctx.waitFor("approval", { timeout: "7d" });
  const queue = await createQueue({ store, tasks: { echo, approval, other: {} }, ...options });
  const whenRun = (count) =>
    new Promise((reached) => {
      goal = { count: calls + count, reached };
    });
  return { queue, whenRun };
}

export async function fill(queue, count, options, task = "echo") {
  for (let from = 0; from < count; from += 5000) {
    const inputs = range(Math.min(5000, count - from)).map((index) => from + index);
    await queue.enqueueMany(task, inputs, options);
  }
}

/** Times a worker from its start until it has recorded `count` results, and checks them. */
export async function timeDrain({ queue, whenRun }, count, workOptions) {
  const before = (await queue.stats()).finished;
  const work = async () => {
    const done = whenRun(count);
    const worker = await queue.work({ concurrency: CONCURRENCY, ...workOptions });
    await done;
    await worker.stop();
  };
  return perSecond(count, work, async () => {
    assert.equal((await queue.stats()).finished - before, count);
    const { jobs } = await queue.jobs({ states: ["finished"], limit: 100 });
    for (const { input, result } of jobs) assert.equal(result, input);
  });
}

/** Jobs a second. `prepare` may put other rows in the store first. */
export async function drain(store, { workOptions, jobOptions, prepare } = {}) {
  const opened = await openQueue(store);
  await prepare?.(opened);
  await fill(opened.queue, JOBS, jobOptions);
  return timeDrain(opened, JOBS, workOptions);
}

/** Jobs a second, with so many single calls in flight. */
export async function enqueueEach(store, inFlight, count = JOBS) {
  const { queue } = await openQueue(store);
  let next = 0;
  const producer = async () => {
    while (next < count) await queue.enqueue("echo", next++);
  };
  const check = async () => assert.equal((await queue.stats()).waiting, count);
  return perSecond(count, () => Promise.all(range(inFlight).map(producer)), check);
}

/** Jobs a second, in calls of `size`. */
export async function enqueueBulk(store, size = 1000) {
  const { queue } = await openQueue(store);
  const work = async () => {
    for (let from = 0; from < JOBS; from += size) await queue.enqueueMany("echo", range(size));
  };
  const rate = await perSecond(JOBS, work, async () =>
    assert.equal((await queue.stats()).waiting, JOBS),
  );
  await queue.close();
  return rate;
}

/** The median milliseconds of `work`, with a pause before each so that everything is idle. */
export async function medianTime(work, samples = 200) {
  const times = [];
  for (const index of range(samples)) {
    await new Promise((resume) => setTimeout(resume, 5));
    const start = performance.now();
    await work(index);
    times.push(performance.now() - start);
  }
  return median(times);
}

const WARM_UP_JOBS = 2000;

/**
 * The median of the milliseconds that `sample` returns, with a pause before each so that everything is idle.
 * Cold is the process's first 200 jobs, and warm is 200 more after `WARM_UP_JOBS` without pauses.
 */
export async function idleLatency(sample) {
  async function takeMedian() {
    const samples = [];
    for (const index of range(200)) {
      await sleep(5);
      samples.push(await sample(index));
    }
    return median(samples);
  }
  await sleep(200);
  const cold = await takeMedian();
  for (const index of range(WARM_UP_JOBS)) await sample(index);
  return { cold, warm: await takeMedian() };
}

/** The time from an enqueue to the start of its handler. `start` takes that handler, and returns the function that enqueues. */
export async function startLatency(start) {
  let onStart;
  const enqueue = await start(async (input) => onStart([input, performance.now()]));
  return idleLatency(async (input) => {
    const started = new Promise((resolve) => {
      onStart = resolve;
    });
    const began = performance.now();
    const [[received, time]] = await Promise.all([started, enqueue(input)]);
    assert.equal(received, input);
    return time - began;
  });
}

/** The time from an enqueue to its awaited result, in one idle process. */
export async function roundTrip(store) {
  const { queue } = await openQueue(store);
  await queue.work();
  return idleLatency(async (input) => {
    const began = performance.now();
    assert.equal(await (await queue.enqueue("echo", input)).await(), input);
    return performance.now() - began;
  });
}

/** The realistic load. With a server, the producer and the worker have connections of their own. */
export function queueLoad(store, { hasServer }) {
  const start = async (echo) => {
    const tasks = { echo: { run: echo, attempts: 2, backoff: LOAD_BACKOFF } };
    const worker = await createQueue({ store, tasks });
    await worker.work({ concurrency: LOAD_CONCURRENCY });
    const producer = hasServer ? await createQueue({ store, tasks }) : worker;
    return (n, key) => producer.enqueue("echo", n, { key });
  };
  return realisticLoad(start, { hasServer });
}

/** Parents a second, from the enqueue of `size` parents and their join until the join has run. */
export async function join(store, size) {
  const { queue } = await openQueue(store);
  const work = async () => {
    const { onEnd } = await queue.enqueueBatch("echo", range(size), {
      onEnd: { task: "echo", input: "joined" },
    });
    await queue.work({ concurrency: CONCURRENCY });
    return onEnd.await();
  };
  return perSecond(size, work, async (result) => {
    assert.deepEqual([result, (await queue.stats()).finished], ["joined", size + 1]);
  });
}

/** Runs 100,000 jobs as far as their wait for a message. */
async function addWaitingJobs({ queue }) {
  await fill(queue, 100_000, {}, "approval");
  await queue.drain({ concurrency: 200 });
  assert.equal((await queue.stats()).delayed, 100_000);
}

/** The tables about keys, waits and joins, for a store whose `url(setting)` gives an empty one. */
export function limitTables(name, url) {
  const blockKey = async ({ queue }) => fill(queue, 100_000, { key: "stuck" }, "echo");
  const holdKey = async (opened) => {
    await opened.queue.enqueue("other", null, { key: "stuck" });
    await blockKey(opened);
  };
  return [
    {
      title: `${name}: drain with keys`,
      unit: "jobs/s",
      rounds: 3,
      contenders: {
        "no keys": async (setting) => drain(await url(setting)),
        "1,000 keys at limit 1": async (setting) =>
          drain(await url(setting), { jobOptions: { key: (n) => n % 1000 } }),
        "no keys, behind 100,000 blocked on one key": async (setting) =>
          drain(await url(setting), { prepare: holdKey }),
      },
      ratios: {
        "keyed share of the unkeyed rate": (m) => m["1,000 keys at limit 1"] / m["no keys"],
        "slowdown behind a blocked key": (m) =>
          m["no keys"] / m["no keys, behind 100,000 blocked on one key"],
      },
    },
    {
      title: `${name}: drain beside jobs that wait for a message`,
      unit: "jobs/s",
      rounds: 3,
      contenders: {
        none: async (setting) => drain(await url(setting)),
        "100,000": async (setting) => drain(await url(setting), { prepare: addWaitingJobs }),
      },
      ratios: { slowdown: (m) => m.none / m["100,000"] },
    },
    {
      title: `${name}: a join, from enqueue to result`,
      unit: "parents/s",
      rounds: 3,
      contenders: {
        "10,000 parents": async (setting) => join(await url(setting), 10_000),
        "40,000 parents": async (setting) => join(await url(setting), 40_000),
      },
      ratios: {
        "cost per parent at four times the size": (m) => m["10,000 parents"] / m["40,000 parents"],
      },
    },
  ];
}

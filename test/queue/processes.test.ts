import { describe, expect, test } from "vitest";
import { gate, range, runScript, SLOW } from "../support/index.js";
import { openQueue, statesOf, untilInfo } from "../support/queue.js";
import { startRole } from "../support/queue-process.js";
import sqlite from "../support/stores/sqlite.js";
import { sharedStores } from "../support/stores.js";

async function setUp(url, tasks?, options?) {
  const store = await url();
  const queue = await openQueue(store, tasks, options);
  return { queue, store, worker: (settings = {}) => startRole("worker", { store, ...settings }) };
}

async function canWrite(queue) {
  const written = queue.lock("probe", 1).then(() => true);
  return Promise.race([written, new Promise((resolve) => setTimeout(resolve, 500, false))]);
}

describe.each(sharedStores)("processes that share $name", ({ url }) => {
  test("a frozen worker loses its jobs, and what it writes on waking is refused", async () => {
    const release = gate();
    const tasks = { stubborn: () => release.opened, child: () => "child" };
    const { queue, worker } = await setUp(url, tasks);
    const jobs = await queue.enqueueMany("stubborn", ["finish", "fail", "note", "finish"]);
    const child = await queue.enqueue("child", null, { parents: jobs });
    const frozen = worker({ work: { missingAfter: 400, commandInterval: "1h" } });
    await expect.poll(() => frozen.said("waiting")).toHaveLength(4);
    // A process that froze with SQLite's write lock would stop everyone, so that is tried again.
    do {
      frozen.signal("SIGCONT");
      frozen.signal("SIGSTOP");
    } while (!(await canWrite(queue)));

    const { id } = await queue.work({ missingAfter: "20s", heartbeatInterval: 50 });
    for (const job of jobs) await untilInfo(job, { state: "running", worker: id, losses: 1 });
    frozen.signal("SIGUSR2");
    frozen.signal("SIGCONT");
    await expect.poll(() => frozen.said("ending")).toHaveLength(4);
    expect(frozen.said("aborted")).toContainEqual({ type: "aborted", code: "WORKER_LOST" });
    frozen.signal("SIGTERM");
    expect(await frozen.ended).toMatchObject({ code: 0, stderr: "" });
    expect(frozen.said("recorded")).toEqual([]);
    expect(await statesOf([...jobs, child])).toEqual([...jobs.map(() => "running"), "waiting"]);

    release.open("in time");
    expect(await child.await()).toBe("child");
    for (const job of jobs) {
      const { result, errors, notes } = await job.info();
      expect({ result, errors, notes }).toEqual({ result: "in time", errors: [], notes: {} });
    }
    expect((await queue.stats()).finished).toBe(5);
  });

  test("workers whose clocks are ten minutes off run nothing early and steal nothing", async () => {
    const { queue, worker } = await setUp(url);
    const work = { missingAfter: "2s", heartbeatInterval: 50, concurrency: 1 };
    const later = await queue.enqueue("echo", 0, { delay: "5m" });
    const naps = await queue.enqueueMany("nap", [60_000, 60_000]);
    const workers = [600_000, -600_000].map((skew) => worker({ skew, work }));
    for (const each of workers) await each.says("napping");
    await queue.broadcast("jobs", [2]);
    // When this has run, each has been up for longer than the other may be silent.
    const soon = await queue.enqueue("echo", 1, { delay: "2.1s", expire: "5m" });
    expect(await soon.await()).toBe(1);
    const { started, delayed, created } = await soon.info();
    expect(started.getTime()).toBeGreaterThanOrEqual(delayed.getTime());
    expect(Math.abs(started - created)).toBeLessThan(300_000);
    for (const nap of naps) expect(await nap.info()).toMatchObject({ state: "running", losses: 0 });
    expect(await later.info()).toMatchObject({ waitsFor: "delay" });
  });

  test("a process exits by itself once its queue is closed", async () => {
    const visitor = startRole("visitor", { store: await url() });
    expect(await visitor.ended).toMatchObject({ code: 0, stderr: "" });
    expect(visitor.said("closed")).toMatchObject([{ value: 1, waiting: "STOPPED" }]);
  });
});

describe("a worker's process", () => {
  const { url } = sqlite;

  test("a waiter gets a result or NOT_FOUND for jobs that another process runs while they are pruned", async () => {
    const { queue, worker } = await setUp(url, undefined, { retention: { finished: 0 } });
    await worker().says("ready");
    const jobs = await queue.enqueueMany("echo", range(200));
    let isOver = false;
    const waits = Promise.all(jobs.map((job) => job.await().catch((error) => error.code)));
    void waits.finally(() => (isOver = true));
    while (!isOver) await Promise.all([queue.repair(), new Promise(setImmediate)]);
    expect((await waits).filter((got, n) => got !== n && got !== "NOT_FOUND")).toEqual([]);
  });

  test("a job that runs in another process can be followed and cancelled", async () => {
    const { queue, worker } = await setUp(url);
    const other = worker({ work: { commandInterval: 20 } });
    const job = await queue.enqueue("stubborn", "finish");
    const events = [];
    job.subscribe(({ type }) => events.push(type));
    await expect.poll(() => events).toEqual(["started"]);
    await job.cancel();
    expect(await other.says("aborted")).toMatchObject({ code: "CANCELLED" });
    await expect.poll(() => events).toEqual(["started", "cancelled"]);
  });

  test("on SIGTERM records the job that ends within the grace, and gives back the one that does not", async () => {
    const store = url();
    const queue = await openQueue(store);
    const [short, long] = [await queue.enqueue("stubborn"), await queue.enqueue("nap", 60_000)];
    const worker = startRole("worker", { store, grace: "1s" });
    await Promise.all([worker.says("waiting"), worker.says("napping")]);
    worker.signal("SIGTERM");
    await worker.says("stopping");
    const unclaimed = await queue.enqueue("echo");
    worker.signal("SIGUSR2");
    expect(await worker.ended).toMatchObject({ code: 0, stderr: "" });
    expect(await short.await()).toBe("late");
    const untouched = { state: "waiting", waitsFor: undefined, retries: 0, losses: 0, errors: [] };
    expect(await long.info()).toMatchObject(untouched);
    expect(await unclaimed.info()).toMatchObject({ started: undefined });
    expect(await queue.workers()).toEqual([]);
  });

  test(
    "killed again and again by one job, fails that job and not its neighbours",
    SLOW,
    async () => {
      const store = url();
      const queue = await openQueue(store);
      const neighbours = await queue.enqueueMany("pid", range(2));
      const killer = await queue.enqueue("killer");
      neighbours.push(...(await queue.enqueueMany("pid", range(3))));
      const all = Promise.all([killer, ...neighbours].map((job) => job.outcome()));
      let deaths = 0;
      const start = () =>
        startRole("worker", { store, work: { missingAfter: 200, concurrency: 6 } });
      while ((await Promise.race([all, start().ended])).code === "SIGKILL") {
        deaths++;
        // All the jobs come back together, for the next worker to claim together.
        await expect.poll(async () => (await queue.repair()) && queue.workers()).toEqual([]);
      }
      const [fate, ...others] = await all;
      expect(deaths).toBe(4);
      expect(fate.error.code).toBe("WORKER_LOST");
      expect(others.map(({ status }) => status)).toEqual(neighbours.map(() => "finished"));
    },
  );

  test("stays alive for a worker or a wait, and not for an idle queue", async () => {
    const open = `import { createQueue } from "jobwarden/queue";
      const queue = await createQueue({ store: ${JSON.stringify(url())}, tasks: { one: () => 1 } });
      const job = await queue.enqueue("one");`;
    const later = (code) => `setTimeout(() => ${code}, 100).unref();`;
    const runs = await Promise.all([
      runScript(`${open} console.log("idle")`),
      runScript(`${open} ${later("queue.drain()")} console.log(await job.await())`),
      runScript(
        `${open} const worker = await queue.work(); ${later("worker.stop().then(() => console.log(2))")}`,
      ),
    ]);
    expect(runs).toMatchObject([
      { code: 0, stdout: "idle\n" },
      { code: 0, stdout: "1\n" },
      { code: 0, stdout: "2\n" },
    ]);
  });
});

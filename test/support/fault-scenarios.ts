import { setImmediate as nextTurn } from "node:timers/promises";
import { createQueue } from "jobwarden/queue";
import { expect, onTestFinished, test } from "vitest";
import { faultyProxy } from "./faulty-proxy.js";
import { range } from "./index.js";

const MARKER = "a-marked-input";
const hasMarker = (text) => text.includes(MARKER);

/**
 * Declares the tests of how a queue survives server crashes and network faults.
 *
 * Each test calls `setUp`, which returns `{ port, urlAt(port), restart() }`. `port` belongs to a
 * server that only this test uses, and that persists every write it acknowledges. `urlAt` returns
 * the URL of one empty store on that server, reached through the given port, with a timeout of
 * about a second. `restart` kills the server and starts it again.
 *
 * `isCommitted` receives each reply that follows an enqueue request, and returns whether that reply
 * acknowledges the job.
 */
export function faultScenarios(setUp, { isCommitted = () => true } = {}) {
  async function createFixture() {
    const server = await setUp();
    const proxy = await faultyProxy(server.port);
    const runs = [];
    const errors = [];
    const queues = [];
    onTestFinished(async () => {
      await Promise.all(queues.map((queue) => queue.close({ grace: 0 })));
      await proxy.close();
    });
    const echo = async (input) => {
      runs.push(input);
      await nextTurn();
      return input;
    };
    async function connect(port) {
      const queue = await createQueue({
        store: server.urlAt(port),
        tasks: { echo },
        retryFor: "25s",
        pollInterval: 100,
        onError: (error) => errors.push(error),
      });
      queues.push(queue);
      return queue;
    }
    const work = (queue) => queue.work({ concurrency: 10, heartbeatInterval: 200 });
    return { server, proxy, runs, errors, connect, work };
  }

  /**
   * Injects `fault` `count` times while producers and two workers are busy, and checks that every
   * job runs once.
   */
  async function checkUnderLoad(count, fault) {
    const fixture = await createFixture();
    const { proxy, runs, errors, connect, work } = fixture;
    const producer = await connect(proxy.port);
    for (const _ of range(2)) await work(await connect(proxy.port));
    const jobs = [];
    let next = 0;
    let isOver = false;
    const producing = Promise.all(
      range(3).map(async () => {
        while (!isOver) {
          const inputs = range(5).map(() => next++);
          const added = await producer.enqueueMany("echo", inputs);
          for (const [index, input] of inputs.entries()) jobs[input] = added[index];
        }
      }),
    );
    const untilMoreJobsRan = () => expect.poll(() => runs.length).toBeGreaterThan(runs.length + 50);
    const injectFaults = async () => {
      for (const _ of range(count)) {
        await untilMoreJobsRan();
        await fault(fixture);
      }
      await untilMoreJobsRan();
    };
    await Promise.all([producing, injectFaults().finally(() => (isOver = true))]);

    expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(range(next));
    expect(await producer.stats()).toMatchObject({ enqueued: next, finished: next, running: 0 });
    expect(runs.toSorted((a, b) => a - b)).toEqual(range(next));
    expect(errors.filter(({ code }) => code !== "UNAVAILABLE")).toEqual([]);
  }

  test("every job runs once although the server is killed and restarted", { timeout: 60_000 }, () =>
    checkUnderLoad(1, ({ server }) => server.restart()),
  );

  test("every job runs once although the connections are killed again and again", () =>
    checkUnderLoad(4, ({ proxy }) => proxy.killConnections()));

  test("every job runs once although the connections go silent", () =>
    checkUnderLoad(1, async ({ proxy, errors }) => {
      proxy.silence();
      await expect.poll(() => errors.length).toBeGreaterThan(0);
      proxy.heal();
    }));

  test("an enqueue whose reply is lost adds its job once", async () => {
    const { proxy, connect } = await createFixture();
    const queue = await connect(proxy.port);
    const lost = proxy.loseReply(hasMarker, isCommitted);
    const job = await queue.enqueue("echo", MARKER);
    await lost;
    expect(await job.info()).toMatchObject({ input: MARKER, state: "waiting" });
    expect(await queue.stats()).toMatchObject({ enqueued: 1, waiting: 1 });
  });

  test("jobs whose claim's reply is lost are claimed again, and spend no attempt", async () => {
    const { server, proxy, runs, connect, work } = await createFixture();
    const producer = await connect(server.port);
    const inputs = range(30).map((index) => `${MARKER} ${index}`);
    const jobs = await producer.enqueueMany("echo", inputs, { attempts: 1 });
    const lost = proxy.loseReply(() => true, hasMarker);
    await work(await connect(proxy.port));
    await lost;
    expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(inputs);
    expect(runs.toSorted()).toEqual(inputs.toSorted());
  });

  test("a queue can be closed while its server is silent", async () => {
    const { proxy, runs, connect, work } = await createFixture();
    const queue = await connect(proxy.port);
    await work(queue);
    await queue.enqueue("echo", 1);
    await expect.poll(() => runs).toEqual([1]);
    proxy.silence();
    await expect(queue.close({ grace: 100 })).resolves.toBeUndefined();
  });
}

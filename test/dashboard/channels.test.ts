import { channel, subscribe, unsubscribe } from "node:diagnostics_channel";
import { createPool, supervise } from "jobwarden";
import { expect, onTestFinished, test, vi } from "vitest";
import { untilAborted } from "../support/index.js";
import { testQueue } from "./support.js";

function collectEvents(name) {
  const events = [];
  const listener = (event) => events.push(event);
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
  return events;
}

const idle = (id) => ({ id, run: ({ signal }) => untilAborted(signal) });

function secondTimeLucky({ attempt }) {
  if (attempt === 1) throw new Error("Not yet");
  return "done";
}

const RETRY = { attempts: 2, backoff: 0 };
const LIFE = [
  { type: "enqueued" },
  { type: "started", attempt: 1 },
  { type: "retrying", error: { message: "Not yet" } },
  { type: "started", attempt: 2 },
  { type: "finished", value: "done" },
];

test("a pool publishes each job's life", async () => {
  const events = collectEvents("jobwarden:pool");
  await using pool = createPool();
  const job = pool.asyncPerform(secondTimeLucky, RETRY);
  await job;
  expect(events).toMatchObject(LIFE);
  for (const event of events) {
    expect(event.job, event.type).toBe(job);
    expect(event.pool, event.type).toBe(pool);
  }
});

test("a queue publishes each job's life", async () => {
  const events = collectEvents("jobwarden:queue");
  const queue = await testQueue({ tasks: { lucky: (_, ctx) => secondTimeLucky(ctx) } });
  const { id } = await queue.enqueue("lucky", null, RETRY);
  await queue.drain();
  expect(events).toMatchObject(
    LIFE.map((event) => ({ ...event, job: { id, task: "lucky", queue: "default" } })),
  );
});

test("a supervisor publishes each child that it restarts, and not one restarted by hand", async () => {
  const events = collectEvents("jobwarden:supervisor");
  await using app = await supervise(["a", "b", "c"].map(idle), {
    strategy: "rest_for_one",
    onError() {},
  });
  await app.restartChild("a");
  app.child("b").exit("broken");
  await expect
    .poll(() => events)
    .toEqual(
      ["b", "c"].map((child) => ({ type: "restarted", supervisor: app, child, reason: "broken" })),
    );
});

test("a pool publishes a worker that it replaces, and none when it stops", async () => {
  const events = collectEvents("jobwarden:supervisor");
  const pool = createPool({ name: "images" });
  await pool.asyncPerform(() => {});
  pool.workers()[0].kill();
  await pool.stop();
  expect(events).toEqual([
    { type: "restarted", supervisor: pool, child: "worker", reason: "killed" },
  ]);
});

test("nothing is published while nobody listens", async () => {
  const channels = ["pool", "queue", "supervisor"].map((name) => channel(`jobwarden:${name}`));
  const spies = channels.map((each) => vi.spyOn(each, "publish"));
  await using pool = createPool();
  await pool.asyncPerform(() => {});
  pool.workers()[0].kill();
  const queue = await testQueue();
  await queue.enqueue("echo", 1);
  await queue.drain();
  expect(spies.flatMap((spy) => spy.mock.calls)).toEqual([]);
});

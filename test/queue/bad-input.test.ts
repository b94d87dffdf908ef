import { createQueue } from "jobwarden/queue";
import { expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { range } from "../support/index.js";
import { openQueue } from "../support/queue.js";

const echo = (input) => input;
const cyclic = { list: [] };
cyclic.list.push(cyclic);
const deep = range(100_000).reduce((inner) => [inner], []);
/** Small in memory, and far too large written out. */
const explosive = range(60).reduce((inner) => [inner, inner], ["x".repeat(100)]);

test.each([
  ["an unknown task", (q) => q.enqueue("ecko"), "INVALID", /no task "ecko".*echo/],
  ["a task named like a method of Object", (q) => q.enqueue("toString"), "INVALID", /no task/],
  ["a cyclic input", (q) => q.enqueue("echo", cyclic), "INVALID", /cycl|circular|itself/],
  [
    "a function among good inputs",
    (q) => q.enqueueMany("echo", [1, echo]),
    "INVALID",
    /Input 2 of 2/,
  ],
  ["an input over 16 MiB", (q) => q.enqueue("echo", "é".repeat(2 ** 23)), "TOO_LARGE", /larger/],
  ["an input that is nested too deeply", (q) => q.enqueue("echo", deep), "TOO_LARGE", /nest|deep/],
  [
    "an input that repeats itself without end",
    (q) => q.enqueue("echo", explosive),
    "TOO_LARGE",
    /larger/,
  ],
  ["a cyclic note", (q) => q.enqueue("echo", 0, { notes: { cyclic } }), "INVALID", /note "cyclic"/],
  ["inputs that are not a list", (q) => q.enqueueMany("echo", 5), "INVALID", /inputs/],
  ["a misspelt option", (q) => q.enqueue("echo", 0, { atempts: 2 }), "INVALID", /attempts/],
  [
    "a priority of NaN",
    (q) => q.enqueue("echo", 0, { priority: Number.NaN }),
    "INVALID",
    /priority/,
  ],
  ["a negative delay", (q) => q.enqueue("echo", 0, { delay: -1 }), "INVALID", /delay/],
  ["an invalid date", (q) => q.enqueue("echo", 0, { at: new Date(Number.NaN) }), "INVALID", /at /],
  [
    "both delay and at",
    (q) => q.enqueue("echo", 0, { delay: 1, at: new Date() }),
    "INVALID",
    /delay/,
  ],
  ["a backoff function", (q) => q.enqueue("echo", 0, { backoff: echo }), "INVALID", /to the task/],
  ["a queue with NUL", (q) => q.enqueue("echo", 0, { queue: "a\0" }), "INVALID", /queue/],
  ["a huge key", (q) => q.enqueue("echo", 0, { key: "k".repeat(2000) }), "TOO_LARGE", /key/],
  ["an unknown parent", (q) => q.enqueue("echo", 0, { parents: ["7"] }), "NOT_FOUND", /parent, 7/],
  [
    "a transaction in memory",
    async (q) => q.enqueue("echo", 0, { transaction: {} }),
    "INVALID",
    /SQLite/,
  ],
  ["an id that is none", (q) => q.job("abc"), "INVALID", /id of a job/],
  ["an unknown state", async (q) => q.jobs({ states: ["done"] }), "INVALID", /states/],
  ["a bulk change without a filter", (q) => q.removeMany(), "INVALID", /filter/],
  [
    "a bulk change with a misspelt filter",
    (q) => q.cancelMany({ task: ["a"] }),
    "INVALID",
    /tasks/,
  ],
  ["a reset of nothing in particular", (q) => q.reset(), "INVALID", /"all"/],
  ["a lock without a duration", (q) => q.lock("a"), "INVALID", /duration/],
  ["a negative concurrency", (q) => q.work({ concurrency: -1 }), "INVALID", /concurrency/],
  ["a worker of no queues", (q) => q.work({ queues: [] }), "INVALID", /at least one/],
  [
    "a worker of a task without a handler",
    (q) => q.work({ tasks: ["remote"] }),
    "INVALID",
    /no handler/,
  ],
  [
    "a limit on an unknown task",
    (q) => q.work({ limits: { ecko: 1 } }),
    "INVALID",
    /no task "ecko"/,
  ],
  [
    "heartbeats too far apart",
    (q) => q.work({ heartbeatInterval: "20s" }),
    "INVALID",
    /missingAfter/,
  ],
  [
    "a command named like a built-in",
    (q) => q.work({ commands: { stop: echo } }),
    "INVALID",
    /built in/,
  ],
  ["a drain that could not end", (q) => q.drain({ concurrency: 0 }), "INVALID", /at least 1/],
  ["a drain with a number for options", (q) => q.drain(4), "INVALID", /drain/],
  ["jobs without a count", (q) => q.broadcast("jobs"), "INVALID", /args/],
  ["kill with an unknown signal", (q) => q.broadcast("kill", ["BANG", "1"]), "INVALID", /signal/],
  ["a listener for an unknown event", async (q) => q.on("done", echo), "INVALID", /finished/],
])("%s is refused, and nothing is written", async (_, call, code, message) => {
  const queue = await openQueue(memoryStore(), { echo, remote: {} });
  await expect(call(queue)).rejects.toMatchObject({
    code,
    message: expect.stringMatching(message),
  });
  expect(await queue.stats()).toMatchObject({ enqueued: 0, locks: 0, workers: { idle: 0 } });
});

test.each([
  ["a path for a URL", { store: "jobs.db" }, /no scheme.*sqlite:/],
  ["an unknown scheme", { store: "mysql://user:secret@host" }, /^(?!.*secret).*"mysql:"/],
  ["a store that was not awaited", { store: Promise.resolve() }, /await/],
  ["a misspelt setting in the URL", { store: "sqlite::temp:?synch=full" }, /"sync"|sync\?/],
  [
    "a class for a task",
    {
      tasks: {
        a: class {
          run() {}
        },
      },
    },
    /an instance/,
  ],
  ["a handler under another name", { tasks: { a: { perform() {} } } }, /as run/],
  ["a misspelt default", { tasks: { a: { run: echo, atempts: 2 } } }, /attempts/],
  ["a schema that is none", { tasks: { a: { run: echo, schema: {} } } }, /Standard Schema/],
  ["a poll interval of 0", { pollInterval: 0 }, /pollInterval/],
  ["a retention of an unfinished state", { retention: { waiting: "1d" } }, /waiting/],
])("createQueue refuses %s", async (_, options, message) => {
  await expect(createQueue({ store: "memory:", ...options })).rejects.toMatchObject({
    code: "INVALID",
    message: expect.stringMatching(message),
  });
});

// What the stored samples of each schema version contain. A sample is made once and never again.
import { RetryAfterError } from "jobwarden";

export const SAMPLE_TIME = Date.UTC(2027, 0, 1, 12);
export const SAMPLE_NAME = "jobwarden_sample";
export const RICH = {
  when: new Date(0),
  big: 2n ** 70n,
  bytes: Buffer.from([0, 255]),
  text: "é\0",
};

/** Without a stack, which would name the machine that made the sample. */
function plainError(message) {
  return Object.assign(new Error(message), { stack: `Error: ${message}`, code: "E_SAMPLE" });
}

export const tasks = {
  echo: (input) => input,
  sum: ({ a, b }) => a + b,
  fail: () => Promise.reject(plainError("always")),
  async stepped(_, { attempt, step, note }) {
    const first = await step("first", () => attempt);
    note({ "a.b": first });
    if (attempt === 1) throw plainError("once");
    return first;
  },
  async pausing(_, { sleep, waitFor }) {
    await sleep("rest", "2h");
    return waitFor("answer", { timeout: "7d" });
  },
  approved: (_, { waitFor }) => waitFor("answer"),
  limited(_, { notes, note }) {
    if (notes.hasWaited) return "done";
    note({ hasWaited: true });
    throw new RetryAfterError("2h", { hold: "key" });
  },
};

/** Leaves jobs in every state, each with the note `is` that says which it is. */
export async function fill(queue, store, clock) {
  const add = (is, task, input, options) =>
    queue.enqueue(task, input, { notes: { is }, ...options });
  await add("finished", "echo", RICH);
  const failed = await add("failed", "fail", null, { attempts: 2, backoff: 0 });
  await add("orphaned", "echo", 1, { parents: [failed] });
  await add("backing off", "stepped", null, { attempts: 2, backoff: "1h" });
  await (await add("cancelled", "echo", 2)).cancel("not needed");
  await add("expired", "echo", 3, { delay: 2000, expire: 1000 });
  await queue.drain();
  clock.now += 1000;

  await add("running", "echo", 4, { key: "k" });
  await store.heartbeat({
    id: "lost",
    host: "host",
    pid: 1,
    status: "{}",
    missingAfter: 30_000,
    round: 0,
    holding: [],
  });
  const echo = { name: "echo", most: 1, concurrency: null, rate: null, maxLosses: 5 };
  const limits = {
    count: 1,
    spare: 0,
    minPriority: 1,
    suspect: true,
    lenders: [],
    strictOrder: false,
  };
  await store.exchange([], {
    worker: "lost",
    round: 1,
    queues: ["default"],
    tasks: [echo],
    ...limits,
  });

  await add("parked", "echo", 5, { key: "k", priority: 3 });
  await add("ready", "echo", 6, { unique: "u", timeout: "1m" });
  await add("delayed", "echo", 7, { delay: "1h" });
  await add("paused", "echo", 8, { queue: "other" });
  await queue.workflow((plan) =>
    plan("sum", { a: plan("echo", 4), b: plan("echo", 5) }, { notes: { is: "blocked" } }),
  );
  await queue.enqueueBatch("echo", [10], { notes: { is: "batched" } });
  await queue.pause("other");
  await queue.lock("nightly", "1h");
  await queue.schedule("daily", {
    cron: "0 14 * * *",
    timeZone: "Europe/Berlin",
    task: "echo",
    input: 11,
    notes: { is: "scheduled" },
  });
  await queue.broadcast("jobs", [2]);
}

/** Adds what only version 2 and later can store, in the queue "later". Each job has the note `later`. */
export async function fillVersion2(queue) {
  const add = (task, options) =>
    queue.enqueue(task, null, { queue: "later", notes: { later: true }, ...options });
  await (await add("pausing")).send("answer", RICH);
  await add("approved");
  await add("limited", { key: "busy" });
  await (await add("echo", { unique: { key: "hook", for: "24h" } })).remove();
  await queue.drain({ queues: ["later"] });
}

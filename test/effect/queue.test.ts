import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import { acquire, acquireQueue, awaitJob, enqueue, queueLayer, step } from "jobwarden/effect";
import { expect, test } from "vitest";
import { z } from "zod";
import { memoryStore } from "../../src/store/memory/index.js";
import { compileProgram, TYPE_ASSERTIONS } from "../support/compiler.js";
import { gate } from "../support/index.js";

const Greeting = Context.Service("Greeting");
const Jobs = Context.Service("Jobs");
const run = (effect) =>
  Effect.runPromise(Effect.provideService(Effect.scoped(effect), Greeting, "Hello"));

/** Runs `use` with a queue on a memory store, and a worker. */
function withWorker(tasks, use, workOptions = {}) {
  return run(
    Effect.gen(function* () {
      const queue = yield* acquireQueue({ store: "memory:", tasks, pollInterval: 10 });
      yield* acquire(() => queue.work(workOptions), { grace: 0 });
      return yield* Effect.gen(() => use(queue));
    }),
  );
}

const resultOf = (queue, ...args) => Effect.flatMap(enqueue(queue, ...args), awaitJob);

test("every form of task gets the services, and plain handlers run as before", async () => {
  const greet = (name) => Effect.map(Greeting, (greeting) => `${greeting} ${name}`);
  class Greeter {
    #suffix = "!";
    run(name) {
      return greet(name + this.#suffix);
    }
  }
  const tasks = {
    function: greet,
    checked: { schema: z.string().toUpperCase(), run: greet },
    instance: new Greeter(),
    plain: async (name) => `Hi ${name}`,
  };
  const results = await withWorker(tasks, function* (queue) {
    return yield* Effect.forEach(Object.keys(tasks), (task) => resultOf(queue, task, "you"));
  });
  expect(results).toEqual(["Hello you", "Hello YOU", "Hello you!", "Hi you"]);
});

test("a Layer opens the queue, and closing it stops the workers and runs the tasks' finalizers", async () => {
  const started = gate();
  const log = [];
  const endless = () =>
    Effect.gen(function* () {
      const greeting = yield* Greeting;
      yield* Effect.addFinalizer(() => Effect.sync(() => log.push(`${greeting} finalizer`)));
      started.open();
      yield* Effect.never;
    });
  const store = memoryStore();
  const program = Effect.gen(function* () {
    const queue = yield* Jobs;
    yield* Effect.promise(() => queue.work());
    const job = yield* enqueue(queue, "endless");
    yield* Effect.promise(() => started.opened);
    return { queue, job };
  });
  const options = { store: { ...store, close: async () => {} }, tasks: { endless } };
  const { queue, job } = await run(
    Effect.provide(program, queueLayer(Jobs, options, { grace: 0 })),
  );
  expect(log).toEqual(["Hello finalizer"]);
  await expect(queue.stats()).rejects.toMatchObject({ code: "STOPPED" });
  expect((await store.read([Number(job.id)])).jobs).toMatchObject([{ status: "ready", spent: 0 }]);
});

test("a refusal is a failure with its code", async () => {
  const failure = (effect) => run(Effect.flip(effect));
  const onMemory = { store: "memory:", tasks: { known() {} } };
  expect(await failure(acquireQueue({ store: "nowhere:" }))).toMatchObject({ code: "INVALID" });
  expect(await failure(acquireQueue(onMemory, { grace: "soon" }))).toMatchObject({
    code: "INVALID",
    message: expect.stringContaining("acquireQueue: grace"),
  });
  const unknownTask = Effect.flatMap(acquireQueue(onMemory), (queue) => enqueue(queue, "other"));
  expect(await failure(unknownTask)).toMatchObject({ code: "INVALID" });
});

test("awaitJob fails with a stored job's error, and interrupting it leaves the job running", async () => {
  const [started, finish] = [gate(), gate()];
  const tasks = {
    bad: () => Effect.fail(new RangeError("too far")),
    async slow() {
      started.open();
      await finish.opened;
      return "done";
    },
  };
  await withWorker(tasks, function* (queue) {
    expect(yield* Effect.flip(resultOf(queue, "bad"))).toEqual(new RangeError("too far"));
    const job = yield* enqueue(queue, "slow");
    const waiting = yield* Effect.forkChild(awaitJob(job));
    yield* Effect.promise(() => started.opened);
    yield* Fiber.interrupt(waiting);
    finish.open();
    expect(yield* awaitJob(job)).toBe("done");
  });
});

test.each([
  ["a task", (work) => () => work],
  ["a step", (work) => (_, ctx) => step(ctx, "work", work)],
])(
  "closing the queue waits for the finalizer of %s that the grace has cut short",
  async (_, toTask) => {
    const started = gate();
    let isFinalized = false;
    const finalizer = Effect.map(Effect.sleep(50), () => {
      isFinalized = true;
    });
    const work = Effect.ensuring(
      Effect.andThen(Effect.sync(started.open), Effect.never),
      finalizer,
    );
    await withWorker({ task: toTask(work) }, function* (queue) {
      yield* enqueue(queue, "task");
      yield* Effect.promise(() => started.opened);
    });
    expect(isFinalized).toBe(true);
  },
);

test("the tasks of a layer can use its queue", async () => {
  const tasks = {
    parent: (n) => Effect.flatMap(Jobs, (queue) => resultOf(queue, "child", n)),
    child: (n) => n * 2,
  };
  const program = Effect.gen(function* () {
    const queue = yield* Jobs;
    yield* acquire(() => queue.work());
    return yield* resultOf(queue, "parent", 21);
  });
  const jobs = queueLayer(Jobs, { store: "memory:", tasks });
  expect(await run(Effect.provide(Effect.scoped(program), jobs))).toBe(42);
});

test("an Effect from an async task, and a step that is no Effect, fail their jobs", async () => {
  const tasks = {
    async: async () => Effect.sync(() => 1),
    step: (_, ctx) => step(ctx, "work", () => Effect.void),
  };
  const errors = await withWorker(tasks, function* (queue) {
    return yield* Effect.forEach(Object.keys(tasks), (task) => Effect.flip(resultOf(queue, task)));
  });
  expect(errors[0].message).toMatch("An async handler returned an Effect, which is not run");
  expect(errors[1].message).toMatch("step: work must be an Effect");
});

test("an interrupted enqueue waits until its job is stored", async () => {
  const store = memoryStore();
  const [writing, allow] = [gate(), gate()];
  async function slowEnqueue(...args) {
    writing.open();
    await allow.opened;
    return store.enqueue(...args);
  }
  const stats = await run(
    Effect.gen(function* () {
      const queue = yield* acquireQueue({ store: { ...store, enqueue: slowEnqueue } });
      const fiber = yield* Effect.forkChild(enqueue(queue, "task"));
      yield* Effect.promise(() => writing.opened);
      setImmediate(allow.open);
      yield* Fiber.interrupt(fiber);
      return yield* Effect.promise(() => queue.stats());
    }),
  );
  expect(stats.waiting).toBe(1);
});

test.each([
  ["enqueue", (queue) => enqueue(queue, "child", 20)],
  ["ctx.enqueue", (_, ctx) => Effect.promise(() => ctx.enqueue("the child", "child", 20))],
])("a task that awaits a job from %s is its maker, and lends it the only slot", async (_, make) => {
  let queue;
  const tasks = {
    parent: (_, ctx) =>
      Effect.gen(function* () {
        yield* Effect.sleep(1);
        const child = yield* make(queue, ctx);
        return { childId: child.id, value: (yield* awaitJob(child)) + 1 };
      }),
    child: (n) => Effect.succeed(n * 2),
  };
  function* use(opened) {
    queue = opened;
    const parent = yield* enqueue(queue, "parent");
    const { childId, value } = yield* awaitJob(parent);
    expect(value).toBe(41);
    const child = yield* Effect.promise(async () => (await queue.job(childId)).info());
    expect(child.maker).toBe(parent.id);
  }
  await withWorker(tasks, use, { concurrency: 1 });
});

test("a step has the task's services, runs once over all attempts, and keeps its own cause", async () => {
  let runs = 0;
  const greet = Effect.map(Greeting, (greeting) => `${greeting} ${++runs}`);
  const causes = [];
  const task = (_, ctx) =>
    Effect.gen(function* () {
      const greeting = yield* step(ctx, "greet", greet);
      if (ctx.attempt === 3) return greeting;
      const broken = ctx.attempt === 1 ? Effect.fail("typed") : Effect.die("defect");
      return yield* Effect.onError(step(ctx, "break", broken), (cause) =>
        Effect.sync(() =>
          causes.push({ isDefect: Cause.hasDies(cause), error: Cause.squash(cause) }),
        ),
      );
    });
  const result = await withWorker({ task }, function* (queue) {
    return yield* resultOf(queue, "task", null, { attempts: 3, backoff: 0 });
  });
  expect(result).toBe("Hello 1");
  expect(causes).toEqual([
    { isDefect: false, error: "typed" },
    { isDefect: true, error: "defect" },
  ]);
});

const typedProgram = `
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type { Layer } from "effect/Layer";
import type { Scope } from "effect/Scope";
import type { JobwardenError } from "jobwarden";
import { acquireQueue, awaitJob, enqueue, queueLayer, step } from "jobwarden/effect";
import { defineTask, type Queue, type StoredJob, type TaskContext } from "jobwarden/queue";

${TYPE_ASSERTIONS}

declare const needsDate: Effect.Effect<number, "bad", Date | Scope>;
declare const needsUrl: Effect.Effect<string, never, URL>;
const tasks = {
  count: (_: string) => needsDate,
  name: { attempts: 3, run: () => needsUrl },
  defined: defineTask({ run: (_: number) => needsDate }),
  plain: async (n: number) => n,
  elsewhere: {},
};
class Jobs extends Context.Service<Jobs, Queue<typeof tasks>>()("Jobs") {}
is<Layer<Jobs, JobwardenError, Date | URL>>()(queueLayer(Jobs, { tasks }));
is<Effect.Effect<Queue<typeof tasks>, JobwardenError, Date | URL | Scope>>()(acquireQueue({ tasks }));
is<Effect.Effect<Queue, JobwardenError, Scope>>()(acquireQueue());
const inline = acquireQueue({ tasks: { count: (_: string, ctx) => step(ctx, "one", needsDate) } });
is<Date | Scope>()({} as Effect.Services<typeof inline>);

declare const queue: Queue<typeof tasks>;
declare const ctx: TaskContext;
is<Effect.Effect<StoredJob<number, string>, JobwardenError>>()(enqueue(queue, "count", "text"));
const result = Effect.flatMap(enqueue(queue, "name"), awaitJob);
is<Effect.Effect<string, unknown>>()(result);
is<Effect.Effect<number, "bad" | JobwardenError, Date>>()(step(ctx, "one", needsDate));
// @ts-expect-error
enqueue(queue, "count", 1);
// @ts-expect-error
enqueue(queue, "count");
// @ts-expect-error
enqueue(queue, "missing");
// @ts-expect-error
queueLayer(Jobs, { tasks: { plain: tasks.plain } });
`;

test("a queue's Layer requires the services of its tasks, and enqueue is typed by them", async () => {
  expect(await compileProgram(typedProgram)).toMatchObject({ code: 0, stdout: "" });
});

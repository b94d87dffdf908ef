import { awaitMany, createJob, whereis } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import { coded, listener, settle, throwing } from "../support/in-process.js";

const boom = new Error("boom");

describe("a job", () => {
  test("has its payload and a given or automatic name until it is shut down", () => {
    const [named, unnamed] = [createJob({ to: "x" }, { name: "mail" }), createJob()];
    expect(whereis("mail").payload).toEqual({ to: "x" });
    expect(whereis(unnamed.name)).toBe(unnamed);
    expect(() => createJob(1, { name: "mail" })).toThrow(coded("CONFLICT"));
    named.finish(1);
    expect(named.isFinished).toBe(true);
    expect(named.isAlive).toBe(true);
    expect(whereis("mail")).toBe(named);
    named.shutdown();
    expect(named.isFinished).toBe(true);
    expect(named.isAlive).toBe(false);
    expect(whereis("mail")).toBeUndefined();
  });

  test("keeps its first reply, for any number of callers any number of times", async () => {
    const job = createJob();
    const early = [job, job.await(), job.then((value) => value), job.finally(() => {})];
    const waiting = Promise.all(early);
    await settle();
    expect(job.finish(1)).toBe(true);
    expect(job.finish(2)).toBe(false);
    expect(job.fail(boom)).toBe(false);
    expect(job.cancel()).toBe(false);
    expect(await waiting).toEqual([1, 1, 1, 1]);
    expect(await job).toBe(1);
    expect(await job).toBe(1);
    expect(await job.outcome()).toEqual({ status: "finished", value: 1 });
  });

  test.each([boom, "text", undefined])(
    "that fails with %s rejects with just that",
    async (error) => {
      const job = createJob();
      job.fail(error);
      await expect(job.await()).rejects.toBe(error);
      expect(await job.catch((caught) => [caught])).toEqual([error]);
      expect(await job.outcome()).toEqual({ status: "failed", error });
    },
  );

  test("can be chained after a promise's own resolvers", async () => {
    const job = createJob();
    let chained;
    const value = new Promise((resolve, reject) => {
      chained = job.then(resolve, reject).then(() => "next");
    });
    job.finish(1);
    expect(await value).toBe(1);
    expect(await chained).toBe("next");
  });

  test("goes on when a wait for it is given up", async () => {
    const job = createJob();
    const controller = new AbortController();
    await expect(job.await({ timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
    const waiting = job.await({ signal: controller.signal });
    controller.abort(boom);
    await expect(waiting).rejects.toBe(boom);
    await expect(job.outcome({ signal: controller.signal })).rejects.toBe(boom);
    await expect(job.await({ timout: 1 })).rejects.toEqual(coded("INVALID"));
    expect(job.state).toBe("waiting");
  });

  test("answers its awaiters when it is shut down", async () => {
    const job = createJob();
    const waiting = job.await();
    await job[Symbol.asyncDispose]();
    await expect(waiting).rejects.toEqual(coded("CANCELLED"));
  });

  test("is shut down by awaitAndShutdown, also on a timeout", async () => {
    const [done, late] = [createJob(), createJob()];
    done.finish(1);
    expect(await done.awaitAndShutdown()).toBe(1);
    await expect(late.awaitAndShutdown({ timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
    expect(whereis(done.name)).toBeUndefined();
    expect(whereis(late.name)).toBeUndefined();
  });

  test("tells subscribers of its end once, even late ones, unless they have left", async () => {
    const onError = vi.fn();
    const job = createJob(undefined, { onError });
    const [early, late, gone] = [vi.fn(), vi.fn(), vi.fn()];
    job.subscribe(throwing(boom));
    job.subscribe(early);
    job.subscribe(gone)();
    job.finish(1);
    job.subscribe(late);
    await settle();
    for (const told of [early, late]) {
      expect(told.mock.calls).toEqual([[{ type: "finished", value: 1 }]]);
    }
    expect(gone).not.toHaveBeenCalled();
    expect(onError).toHaveBeenCalledExactlyOnceWith(boom, job);
  });
});

describe("supervision of a job", () => {
  test("brings it back under its name after a crash, and its awaiters keep waiting", async () => {
    const job = createJob("payload");
    const waiting = job.await();
    job.exit(boom);
    job.kill();
    expect(whereis(job.name).payload).toBe("payload");
    whereis(job.name).finish(1);
    expect(await waiting).toBe(1);
  });

  test("takes a normal exit as final", () => {
    const job = createJob();
    job.exit();
    expect(job.state).toBe("cancelled");
    expect(job.isAlive).toBe(false);
    expect(whereis(job.name)).toBeUndefined();
  });

  test("gives each its own restart budget", async () => {
    const [job, other] = [createJob(), createJob()];
    for (const each of [job, other, job, other, job, other, job]) each.exit(boom);
    await expect(job.await()).rejects.toMatchObject({ code: "RESTART_LIMIT", cause: boom });
    expect(job.isAlive).toBe(false);
    expect(other.isAlive).toBe(true);
  });
});

describe("registered workers", () => {
  test("are signalled when the job ends, or at once if it has", async () => {
    const job = createJob();
    const [actor, early, late] = [listener(), new AbortController(), new AbortController()];
    job.registerWorker(actor);
    job.registerWorker(early);
    expect(early.signal.aborted).toBe(false);
    job.finish(1);
    job.registerWorker(late);
    expect(early.signal.aborted).toBe(true);
    expect(late.signal.aborted).toBe(true);
    expect(await actor.exited).toBe("shutdown");
  });

  test("fail the job when the last of them crashes", async () => {
    const job = createJob();
    const workers = [listener(), listener()];
    for (const worker of workers) job.registerWorker(worker);
    workers[0].kill();
    expect(job.state).toBe("waiting");
    workers[1].exit(boom);
    await expect(job.await()).rejects.toMatchObject({ code: "EXITED", cause: boom });
  });
});

describe("awaitMany", () => {
  test("gives values in the order of the input, repeats included", async () => {
    const [a, b] = [createJob(), createJob()];
    const all = awaitMany([a, b, a]);
    b.finish("b");
    a.finish("a");
    expect(await all).toEqual(["a", "b", "a"]);
    expect(await awaitMany(new Set())).toEqual([]);
  });

  test("rejects at the first failure, and a later one is reported", async () => {
    const onError = vi.fn();
    const jobs = [1, 2].map((payload) => createJob(payload, { onError }));
    const all = awaitMany(jobs);
    jobs[1].fail(boom);
    await expect(all).rejects.toBe(boom);
    jobs[0].fail("later");
    await settle();
    expect(onError).toHaveBeenCalledExactlyOnceWith("later", jobs[0]);
  });

  test("has one deadline, and refuses what is not a job", async () => {
    const jobs = [createJob(), createJob()];
    await expect(awaitMany(jobs, { timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
    await expect(awaitMany([Promise.resolve()])).rejects.toEqual(coded("INVALID"));
  });
});

test.each([
  ["value", (job) => job.finish(1), { status: "fulfilled", value: 1 }],
  ["error", (job) => job.fail("no"), { status: "rejected", reason: "no" }],
])(
  "then passes the %s to a promise's own resolvers, and gives a promise that settles after that",
  async (_, end, expected) => {
    const job = createJob();
    let chained;
    const outer = new Promise((resolve, reject) => {
      chained = job.then(resolve, reject);
    });
    expect(chained.constructor).toBe(Promise);
    expect(await Promise.race([chained, settle().then(() => "pending")])).toBe("pending");
    end(job);
    expect(await Promise.allSettled([outer, chained])).toEqual([
      expected,
      { status: "fulfilled", value: undefined },
    ]);
  },
);

test("then gives the result of a bound or proxied callback, which also looks built in", async () => {
  const job = createJob();
  const callbacks = [((n) => n + 1).bind(null), new Proxy((n) => n + 2, {})];
  const chained = callbacks.map((callback) => job.then(callback, callback));
  job.finish(1);
  expect(await Promise.all(chained)).toEqual([2, 3]);
});

test("fail without an error gives one that says so, and an undefined error stays", async () => {
  const [bare, explicit] = [createJob(), createJob()];
  bare.fail();
  explicit.fail(undefined);
  expect(await explicit.outcome()).toEqual({ status: "failed", error: undefined });
  await expect(bare).rejects.toThrow("failed, and no error was given");
});

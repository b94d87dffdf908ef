import { awaitMany, createJob, spawn } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import {
  coded,
  listener,
  never,
  occupy,
  settle,
  testPool,
  throwing,
} from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const boom = new Error("boom");
const patient = ({ signal }) => untilAborted(signal);
const states = (jobs) => jobs.map((job) => job.state);

describe("the worker's side", () => {
  test("handlers that throw fail their jobs and cost no worker", async () => {
    const pool = testPool({ size: 1 });
    await pool.asyncPerform(() => {});
    const workers = pool.workers();
    pool.performMany(range(20), throwing(boom), { attempts: 2, backoff: 0 });
    await pool.idle();
    expect(pool.stats()).toMatchObject({ failed: 20, retried: 20 });
    expect(pool.workers().map(({ id }) => id)).toEqual([workers[0].id]);
  });

  test("a killed worker fails its attempt with EXITED and is replaced, however often", async () => {
    const pool = testPool({ size: 1 });
    for (const _ of range(10)) {
      const job = pool.asyncPerform(patient);
      await settle();
      const [worker] = pool.workers();
      expect(worker.job).toBe(job);
      worker.kill();
      await expect(job.await()).rejects.toMatchObject({ code: "EXITED", cause: "killed" });
    }
    expect(await pool.asyncPerform(() => 1)).toBe(1);
  });

  test.each([
    ["its worker", (pool) => pool.workers()[0].kill()],
    ["the job", (_, job) => job.exit(boom)],
  ])("an exit of %s spends an attempt", async (_, crash) => {
    const pool = testPool();
    const handler = (ctx) => (ctx.attempt === 1 ? patient(ctx) : ctx.attempt);
    const job = pool.asyncPerform(handler, { attempts: 2, backoff: 0 });
    await settle();
    crash(pool, job);
    expect(await job).toBe(2);
  });

  test("a job finished from outside aborts its handler", async () => {
    const pool = testPool();
    const job = pool.asyncPerform(patient);
    await settle();
    job.finish("early");
    await pool.idle();
    expect(await job).toBe("early");
    expect(pool.errors).toEqual([]);
  });
});

describe("when a job fails, an actor that submitted it", () => {
  test("gets an exit message if it traps", async () => {
    const pool = testPool();
    let job;
    const submit = () => {
      job = pool.asyncPerform(throwing(boom));
    };
    const actor = listener(submit, { trapExit: true });
    await settle();
    expect(actor.messages).toEqual([{ type: "exit", from: job, reason: boom }]);
    expect(pool.errors).toEqual([]);
  });

  test.each([
    ["waits on its mailbox", (self) => self.receive()],
    ["ends", () => {}],
  ])("exits with the reason when it %s", async (_, next) => {
    const pool = testPool();
    const busy = gate();
    const actor = spawn(async (self) => {
      pool.asyncPerform(throwing(boom));
      await busy.opened;
      await next(self);
    });
    await settle();
    expect(actor.isAlive).toBe(true);
    busy.open();
    expect(await actor.exited).toBe(boom);
  });

  test("lives if it has ever awaited the job, even as one of many", async () => {
    const pool = testPool();
    const actor = spawn(async () => {
      const jobs = pool.asyncPerformMany([1, 2], throwing(boom));
      const slow = pool.asyncPerform(never);
      await slow.await({ timeout: 1 }).catch(() => slow.fail(boom));
      await awaitMany(jobs).catch(() => {});
    });
    expect(await actor.exited).toBe("normal");
  });

  test("exits at once with link: true", async () => {
    const pool = testPool();
    const actor = spawn(() => never(pool.asyncPerform(throwing(boom), { link: true })));
    expect(await actor.exited).toBe(boom);
  });

  test("lives with link: false, with perform, and when the job is only cancelled", async () => {
    const pool = testPool();
    const actor = listener(() => {
      pool.asyncPerform(throwing(1), { link: false });
      pool.perform(throwing(2));
      pool.asyncPerform(never, { link: true }).cancel();
    });
    await settle();
    expect(actor.isAlive).toBe(true);
    expect(pool.errors).toEqual([1, 2]);
  });
});

test("a job with link: true fails the attempt that submitted it", async () => {
  const pool = testPool();
  const parent = pool.asyncPerform((ctx) => {
    pool.asyncPerform(throwing(boom), { link: true });
    return patient(ctx);
  });
  await expect(parent.await()).rejects.toBe(boom);
});

test("a monitor gets its down however the job ends", async () => {
  const jobs = testPool().asyncPerformMany(range(3), never);
  const actor = listener((self) => jobs.map((job) => self.monitor(job)));
  await settle();
  jobs[0].finish(1);
  jobs[1].fail(boom);
  jobs[2].cancel();
  await settle();
  expect(actor.messages.map(({ reason }) => reason)).toEqual(["normal", boom, coded("CANCELLED")]);
});

describe("when a caller ends abnormally", () => {
  test("its jobs are cancelled down the whole tree, as is what it submits later", async () => {
    const pool = testPool({ size: 2 });
    const [jobs, later] = [[], gate()];
    const parent = (ctx) => {
      jobs.push(pool.asyncPerform(patient), pool.asyncPerform(patient));
      return patient(ctx);
    };
    const actor = spawn(async () => {
      jobs.push(pool.asyncPerform(parent));
      await later.opened;
      jobs.push(pool.asyncPerform(patient));
    });
    await settle();
    expect(states(jobs)).toEqual(["running", "running", "waiting"]);
    actor.kill();
    later.open();
    await pool.idle();
    expect(states(jobs)).toEqual(Array(4).fill("cancelled"));
  });

  test("a failed attempt takes only its own jobs along", async () => {
    const pool = testPool();
    const children = [];
    const handler = ({ attempt }) => {
      children.push(pool.asyncPerform(patient));
      if (attempt === 1) throw boom;
    };
    await pool.asyncPerform(handler, { attempts: 2, backoff: 0 });
    expect(states(children)).toEqual(["cancelled", "running"]);
  });

  test("a chain of 2,000 nested jobs is cancelled without a deep stack", async () => {
    const pool = testPool({ size: 1 });
    const bottom = gate();
    const nest = (depth) =>
      pool.asyncPerform((ctx) => (depth > 1 ? nest(depth - 1) : patient(ctx, bottom.open())));
    const top = nest(2000);
    await bottom.opened;
    top.cancel();
    await pool.idle();
    expect(pool.stats().cancelled).toBe(2000);
  });

  test("a job that someone else awaits goes on, until that one crashes too", async () => {
    const pool = testPool();
    let job;
    const owner = spawn(() => {
      job = pool.asyncPerform(patient);
      return job.outcome();
    });
    const other = spawn(() => job.outcome());
    await settle();
    owner.kill();
    expect(job.state).toBe("running");
    other.kill();
    expect(job.state).toBe("cancelled");
  });

  test("detached jobs go on, though their signal still cancels them", async () => {
    const pool = testPool();
    const controller = new AbortController();
    const actor = listener(() => {
      pool.asyncPerform(patient, { link: false, signal: controller.signal }).outcome();
      pool.perform(patient, { signal: controller.signal });
    });
    await settle();
    actor.kill();
    expect(pool.stats().running).toBe(2);
    controller.abort();
    expect(pool.stats().cancelled).toBe(2);
  });

  test("what its listeners and its backoff function submit is not its own", async () => {
    const pool = testPool();
    const jobs = [];
    const submit = () => jobs.push(pool.asyncPerform(() => {}));
    const handler = ({ signal }) => {
      signal.addEventListener("abort", submit);
      return Promise.reject(boom);
    };
    pool.on("failed", submit);
    pool.perform(handler, { attempts: 2, backoff: submit });
    await pool.idle();
    expect(states(jobs)).toEqual(Array(4).fill("finished"));
  });
});

test("when a caller ends normally its jobs go on, and later ones have no caller", async () => {
  const pool = testPool({ size: 1 });
  const release = occupy(pool);
  const [work, later] = [vi.fn(), createJob()];
  const actor = spawn(() => {
    pool.asyncPerform(work);
    later.then(() => pool.asyncPerform(throwing(boom), { link: true }).state);
  });
  expect(await actor.exited).toBe("normal");
  later.finish();
  release();
  await expect.poll(() => pool.errors).toEqual([boom]);
  expect(work).toHaveBeenCalledOnce();
});

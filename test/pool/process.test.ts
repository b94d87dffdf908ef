import { expect, test, vi } from "vitest";
import { runScript, SLOW } from "../support/index.js";

vi.setConfig({ testTimeout: SLOW.timeout });

/** Runs a program to its own end, and gives what it printed. */
async function output(program) {
  const { code, stdout, stderr } = await runScript(
    `import { awaitMany, createJob, createPool, spawn, supervise } from "jobwarden";
     const pool = createPool({ size: 4 });
     const heap = () => (gc(), gc(), process.memoryUsage().heapUsed / 2 ** 20);
     const turn = () => new Promise(setImmediate);
     ${program}`,
    ["--expose-gc"],
    SLOW,
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return stdout.trim();
}

test("the process exits by itself after stops, long timeouts and idle services", async () => {
  const program = `
    await pool.asyncPerform(() => {}, { timeout: "1h", expire: "1h" }).await({ timeout: "1h" });
    await createPool({ rate: { limit: 1, per: "1h" } }).asyncPerform(() => {});
    for (const delay of [2 ** 31, "30 days", Infinity]) pool.asyncPerform(() => {}, { delay }).cancel();
    await supervise([{ id: "idle", run: (self) => self.receive() }]);
    const app = await supervise([{ id: "pool", start: createPool }]);
    await Promise.all([app.stop({ grace: "1h" }), app.stop()]);
    createJob();
    console.log("end");`;
  expect(await output(program)).toBe("end");
});

test("the process stays while a job is pending or awaited, though nothing else holds it", async () => {
  const program = `
    const later = (work) => setTimeout(work, 20).unref();
    const job = createJob();
    later(() => job.finish("awaited"));
    console.log(await job);
    pool.perform(() => new Promise(later).then(() => console.log("pending")));`;
  expect(await output(program)).toBe("awaited\npending");
});

test("a failure that nobody looks at is printed once, and the process lives", async () => {
  const { code, stderr } = await runScript(`
    import { asyncPerform } from "jobwarden";
    asyncPerform(() => Promise.reject("ignored"));`);
  expect(code).toBe(0);
  expect(stderr).toBe("jobwarden: Job 1 failed: ignored\n");
});

test("work that never ends in one pool does not keep other pools and actors from running", async () => {
  const program = `
    const block = (ms) => { for (const end = performance.now() + ms; performance.now() < end; ); };
    let isDone = false;
    const forEver = (busy) => busy.perform(() => { block(3); if (!isDone) forEver(busy); });
    forEver(pool);
    await turn();
    const others = [createPool(), createPool()].map((other) => other.map([1, 2, 3, 4], () => block(6)));
    const actor = spawn(async (self) => { for (let n = 0; n < 5; n++) { self.send(n); await self.receive(); block(6); } });
    await Promise.all([...others, actor.exited]);
    await pool.asyncPerform(() => {});
    for (let round = 0; round < 5; round++) await createPool().asyncPerform(() => block(11));
    isDone = true;
    console.log("done");`;
  expect(await output(program)).toBe("done");
});

test("timers run among 200,000 instant jobs, and beside a job that resubmits itself", async () => {
  const program = `
    let ticks = 0;
    const timer = setInterval(() => ticks++, 1);
    const seen = await pool.map(Array(200_000).fill(0), () => ticks);
    const until = ticks + 3;
    const again = () => { if (ticks < until) pool.perform(again) };
    again();
    await pool.idle();
    clearInterval(timer);
    console.log(JSON.stringify({ atFirstJob: seen[0], atLastJob: seen.at(-1), ticks, until }));`;
  const { atFirstJob, atLastJob, ticks, until } = JSON.parse(await output(program));
  expect(atLastJob).toBeGreaterThan(atFirstJob);
  expect(ticks).toBeGreaterThanOrEqual(until);
});

test("100,000 jobs on one signal leave no listener, no warning and no heap behind", async () => {
  const program = `
    const { getEventListeners } = await import("node:events");
    const { signal } = new AbortController();
    const before = heap();
    for (let key = 0; key < 100_000; key++) pool.perform(() => {}, { signal, key });
    await pool.idle();
    await turn();
    const listeners = getEventListeners(signal, "abort").length;
    console.log(JSON.stringify({ listeners, heapGrowthMb: heap() - before }));`;
  const { listeners, heapGrowthMb } = JSON.parse(await output(program));
  expect(listeners).toBe(0);
  expect(heapGrowthMb).toBeLessThan(3);
});

test("long-lived callers and chains of jobs do not retain the jobs that are done", async () => {
  const program = `
    const before = heap();
    const report = () => console.log(heap() - before);
    const many = async () => {
      for (let i = 0; i < 20_000; i++) await pool.asyncPerform(() => {}, { key: "child", priority: i });
      report();
    };
    await spawn(many).exited;
    await pool.asyncPerform(many, { key: "parent" });
    const overlapping = (left) => async () => {
      if (left === 0) return report();
      pool.perform(overlapping(left - 1));
      for (let tick = 0; tick < 5; tick++) await undefined;
    };
    pool.perform(overlapping(50_000));`;
  const heapGrowthsMb = (await output(program)).split("\n").map((line) => JSON.parse(line));
  expect(heapGrowthsMb).toHaveLength(3);
  for (const growth of heapGrowthsMb) expect(growth).toBeLessThan(2);
});

test("a handle retains neither its handler nor its submitter's context", async () => {
  const program = `
    const storage = new (await import("node:async_hooks")).AsyncLocalStorage();
    const submit = (request) => [storage.run(request, () => pool.asyncPerform(() => request.size)), new WeakRef(request)];
    const [job, request] = submit({ size: 1 });
    await job;
    await turn();
    heap();
    console.log(job.state, request.deref());`;
  expect(await output(program)).toBe("finished undefined");
});

test.each([
  [
    "a killed actor",
    `(await supervise([{ id: "a", shutdown: 1, run: wait }], { onError() {} })).stop()`,
  ],
  [
    "an actor that was asked to exit",
    `const actor = spawn(wait); await turn(); actor.exit("shutdown")`,
  ],
  ["a job that timed out", `await pool.asyncPerform(wait, { timeout: 1 }).outcome()`],
  [
    "a job that a stop cut off",
    `const own = createPool({ onError() {} }); own.perform(wait); await turn(); await own.stop({ grace: 0 })`,
  ],
])("the wait of %s does not keep the process alive", async (_, program) => {
  const wait = `const wait = async () => { await createJob().await({ timeout: "1h" }) };`;
  expect(await output(`${wait} ${program}; console.log("end")`)).toBe("end");
});

test("an actor retains neither the jobs that it finished by hand nor those that failed", async () => {
  const program = `
    const quiet = createPool({ onError() {} });
    await spawn(async () => {
      const before = heap();
      for (let i = 0; i < 20_000; i++) {
        const job = createJob(new Array(50).fill(i));
        job.finish(pool.exited);
        quiet.asyncPerform(() => Promise.reject(new Array(50).fill(i)));
        if (i % 100 === 0) await quiet.idle();
      }
      await quiet.idle();
      console.log(heap() - before);
      await new Promise(() => {});
    });`;
  const heapGrowthMb = JSON.parse(await output(program));
  expect(heapGrowthMb).toBeLessThan(2);
});

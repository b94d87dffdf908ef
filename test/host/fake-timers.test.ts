import { expect, test } from "vitest";
import { runScript } from "../support/index.js";

/** Each installs fake timers, and gives the functions that move and remove them. */
const FAKES = {
  "node:test": `mock.timers.enable(); return [(ms) => mock.timers.tick(ms), () => mock.timers.reset()]`,
  "node:test, setTimeout alone": `mock.timers.enable({ apis: ["setTimeout"] });
    return [(ms) => mock.timers.tick(ms), () => mock.timers.reset()]`,
  sinon: `const clock = sinon.useFakeTimers(); return [clock.tick, clock.restore]`,
  "sinon, setTimeout alone": `const clock = sinon.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    return [clock.tick, clock.restore]`,
};

async function output(fake, program, { loadsFaked = false } = {}) {
  const { code, stdout, stderr } = await runScript(
    `import { mock } from "node:test";
     import sinon from "sinon";
     const [realImmediate, realTimeout] = [setImmediate, setTimeout];
     const turn = async () => { for (let i = 0; i < 4; i++) await new Promise(realImmediate) };
     const install = () => { ${fake} };
     let tick, restore;
     if (${loadsFaked}) [tick, restore] = install();
     const { createPool, pipeline, supervise } = await import("jobwarden");
     if (!${loadsFaked}) [tick, restore] = install();
     // Real time passes too, as it does on a slow machine, and must count for nothing.
     const advance = async (ms) => { await new Promise((go) => realTimeout(go, 30)); await turn(); tick(ms); await turn() };
     const never = () => new Promise(() => {});
     const onError = () => {};
     ${program}`,
    ["--no-warnings"],
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return stdout.trim();
}

/** Starts one thing of each kind that takes 100 ms, and gives the names of those that have happened. */
const EVERY_TIMER = `
  const done = [];
  const note = (name) => () => void done.push(name);
  const pool = createPool({ onError, abandonAfter: 0 });
  pool.perform(note("delay"), { delay: 100 });
  pool.asyncPerform(never, { timeout: 100 }).catch(note("timeout"));
  pool.perform(({ attempt }) => (attempt === 1 ? Promise.reject() : note("backoff")()), { attempts: 2, backoff: 100 });
  const late = pool.asyncPerform(never, { delay: "1h", expire: 100 });
  late.catch(note("expire"));
  late.await({ timeout: 100 }).catch(note("await"));
  createPool({ rate: { limit: 1, per: 100 } }).performMany([() => {}, note("rate")], (work) => work());
  pipeline().batch(10, 100).stage("save", note("batch")).push(1);
  let lives = 0;
  const run = (self) => (lives++ === 0 ? Promise.reject() : note("restart")() ?? self.receive());
  await supervise([{ id: "a", run }], { backoff: 100, onError });
  const happened = () => done.toSorted().join() || "nothing";`;
const ALL = "await,backoff,batch,delay,expire,rate,restart,timeout";

for (const [name, fake] of Object.entries(FAKES)) {
  test.each([false, true])(
    `under ${name}, every timer fires on the fake millisecond (loaded under it: %s)`,
    async (loadsFaked) => {
      const program = `${EVERY_TIMER}
      await advance(60); await advance(39); console.log(happened());
      await advance(1); console.log(happened());
      restore();`;
      expect(await output(fake, program, { loadsFaked })).toBe(`nothing\n${ALL}`);
    },
  );

  test(`timers left pending under ${name} fire in real time once it is removed`, async () => {
    const program = `${EVERY_TIMER}
      await advance(50);
      restore();
      while (done.length < 8) await new Promise((go) => setTimeout(go, 10));
      console.log(happened(), await pool.asyncPerform(() => "works", { delay: 1 }));`;
    expect(await output(fake, program)).toBe(`${ALL} works`);
  });

  test(`timers left pending under ${name} follow the next test's fake timers`, async () => {
    const program = `${EVERY_TIMER}
      await advance(50);
      restore();
      [tick, restore] = install();
      await advance(100); console.log(happened());
      restore();`;
    expect(await output(fake, program)).toBe(ALL);
  });
}

test("a pool's timers work again after a test has reset its fake clock", async () => {
  const fake = `globalThis.clock = sinon.useFakeTimers(); return [clock.tick, clock.restore]`;
  const program = `
    const pool = createPool();
    const first = pool.asyncPerform(() => {}, { delay: 100 });
    await advance(50);
    clock.reset();
    const second = pool.asyncPerform(() => {}, { delay: 100 });
    await advance(100);
    console.log(first.state, second.state);
    restore();`;
  expect(await output(fake, program)).toBe("finished finished");
});

test.each([false, true])(
  "a queue's worker runs, retries and stops on fake time (loaded under it: %s)",
  async (loadsFaked) => {
    const program = `
      const { createQueue } = await import("jobwarden/queue");
      const flaky = (_, { attempt }) => (attempt === 1 ? Promise.reject(new Error("once")) : "done");
      const queue = await createQueue({ store: "memory:", tasks: { flaky, never }, onError });
      const worker = await queue.work();
      const job = await queue.enqueue("flaky", null, { attempts: 2, backoff: 100 });
      await queue.enqueue("never");
      const state = async () => { await turn(); return (await job.info()).state };
      await advance(0); await advance(99); console.log(await state());
      await advance(1); await advance(2); console.log(await state());
      const stopped = worker.stop({ grace: 100 });
      await advance(99); console.log(worker.tree().state);
      await advance(1); await advance(1); await stopped; console.log(worker.tree().state);
      await queue.close();
      restore();`;
    const printed = await output(FAKES.sinon, program, { loadsFaked });
    expect(printed.split("\n")).toEqual(["waiting", "finished", "stopping", "stopped"]);
  },
);

test("a supervisor's changes take turns although queueMicrotask is faked", async () => {
  const program = `
    const app = await supervise([]);
    const log = [];
    const start = (id) => async () => { log.push("start " + id); await turn(); log.push("started " + id); return createPool() };
    await Promise.all(["a", "b"].map((id) => app.addChild({ id, start: start(id) })));
    await app.stop();
    console.log(log.join());
    restore();`;
  expect(await output(FAKES.sinon, program)).toBe("start a,started a,start b,started b");
});

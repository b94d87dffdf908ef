import { createPool, supervise, whereis } from "jobwarden";
import { beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { coded, fakeTime, never, settle, throwing } from "../support/in-process.js";
import { gate, untilAborted } from "../support/index.js";

const boom = new Error("boom");
let log;
beforeEach(() => {
  log = [];
});

/** A child that logs `+id` as it starts and `-id` as it ends. */
function child(id, spec = {}, setUp = (_self) => {}) {
  const events = log;
  const run = (self) => {
    events.push(`+${id}`);
    setUp(self);
    return self.receive().finally(() => events.push(`-${id}`));
  };
  return { id, run, ...spec };
}

async function start(children, options = {}) {
  const app = await supervise(children, { onError() {}, ...options });
  onTestFinished(() => app.kill());
  return app;
}

/** What was logged since the last look, once things have come to rest. */
async function news() {
  await settle();
  return log.splice(0).join(" ");
}

async function crash(app, id, reason = boom) {
  await news();
  app.child(id).exit(reason);
  return news();
}

describe("restarts", () => {
  test.each([
    ["one_for_one", "-b +b"],
    ["one_for_all", "-b -c -a +a +b +c"],
    ["rest_for_one", "-b -c +b +c"],
  ])("under %s go %s", async (strategy, expected) => {
    const app = await start([child("a"), child("b"), child("c")], { strategy });
    expect(await crash(app, "b")).toBe(expected);
  });

  test.each([
    ["permanent", "normal", "-a +a"],
    ["transient", "normal", "-a"],
    ["transient", "shutdown", "-a"],
    ["transient", boom, "-a +a"],
    ["temporary", boom, "-a"],
  ])("of a %s child after %s go %s", async (restart, reason, expected) => {
    expect(await crash(await start([child("a", { restart })]), "a", reason)).toBe(expected);
  });

  test("of a group leave out its temporary children", async () => {
    const children = [child("a"), child("b", { restart: "temporary" })];
    expect(await crash(await start(children, { strategy: "one_for_all" }), "a")).toBe("-a -b +a");
  });

  test("past three in five seconds stop the rest and exit with the last error as cause", async () => {
    const onError = vi.fn();
    const app = await start([child("a"), { id: "bad", run: throwing(boom) }], { onError });
    expect(await app.exited).toMatchObject({ code: "RESTART_LIMIT", cause: boom });
    expect(onError.mock.calls).toEqual(Array(4).fill([boom, "bad"]));
    expect(await news()).toBe("+a -a");
  });

  test("are forgotten once they leave the window", async () => {
    const advance = fakeTime();
    const app = await start([child("a")], { maxRestarts: 1, within: "1s" });
    await crash(app, "a");
    await advance(1000);
    expect(await crash(app, "a")).toBe("-a +a");
  });

  test("of linked children that exit together count once", async () => {
    const linked = child("b", {}, (self) => self.link(whereis("a")));
    const options = { strategy: "one_for_all", maxRestarts: 1 };
    const app = await start([child("a", { name: "a" }), linked], options);
    expect(await crash(app, "a")).toBe("-a -b +a +b");
    expect(app.isAlive).toBe(true);
  });

  test("wait out a backoff that grows with each crash in a row", async () => {
    const advance = fakeTime();
    const app = await start([child("a")], { backoff: (attempt) => attempt * 100 });
    for (const wait of [100, 200]) {
      await crash(app, "a");
      await advance(wait - 1);
      expect(await news()).toBe("");
      await advance(1);
      expect(await news()).toBe("+a");
    }
  });

  test("of a child that crashes at once let timers run", async () => {
    const options = { maxRestarts: Number.POSITIVE_INFINITY };
    const app = await start([{ id: "bad", run: throwing(boom) }], options);
    setTimeout(() => app.stop(), 5);
    expect(await app.exited).toBe("shutdown");
  });

  test("try again when a service fails to start", async () => {
    const make = vi.fn(createPool).mockImplementationOnce(createPool);
    const app = await start([{ id: "pool", start: make.mockRejectedValueOnce(boom) }]);
    app.child("pool").kill();
    await expect.poll(() => app.child("pool")?.isAlive).toBe(true);
    expect(make).toHaveBeenCalledTimes(3);
  });

  test("of a nested supervisor follow when it gives up", async () => {
    const inner = () => start([child("a")], { maxRestarts: 0 });
    const app = await start([{ id: "inner", start: inner }]);
    const first = app.child("inner");
    expect(await crash(first, "a")).toBe("-a +a");
    expect(first.isAlive).toBe(false);
    expect(app.child("inner").isAlive).toBe(true);
  });
});

describe("boot", () => {
  test("holds later children back until one says that it is ready", async () => {
    let ready;
    const first = child("a", { awaitReady: true }, (self) => {
      ready = () => self.ready();
    });
    const booting = start([first, child("b")]);
    expect(await news()).toBe("+a");
    ready();
    await booting;
    expect(await news()).toBe("+b");
  });

  test.each([
    ["start throws", { start: throwing(boom) }, boom],
    ["start gives no service", { start: () => 1 }, coded("INVALID")],
    ["a child crashes before it is ready", { run: throwing(boom), awaitReady: true }, boom],
    ["a child is late", { run: (self) => self.receive(), awaitReady: 1 }, coded("AWAIT_TIMEOUT")],
  ])("rolls back in reverse when %s", async (_, spec, error) => {
    const children = [child("a"), child("b"), { id: "bad", ...spec }, child("c")];
    await expect(start(children, { name: "app" })).rejects.toEqual(error);
    expect(await news()).toBe("+a +b -b -a");
    expect(whereis("app")).toBeUndefined();
  });

  test("starts nothing if a spec is bad", async () => {
    await expect(start([child("a"), child("a")])).rejects.toEqual(coded("CONFLICT"));
    await expect(start([child("a"), { id: "b" }])).rejects.toEqual(coded("INVALID"));
    await expect(start([child("a", { restrat: "x" })])).rejects.toThrow('Did you mean "restart"');
    expect(await news()).toBe("");
  });
});

describe("stop", () => {
  const stubborn = (id, spec) => ({ id, run: never, trapExit: true, ...spec });

  test("ends children in reverse, nested ones too, and can be repeated", async () => {
    const inner = { id: "inner", start: () => start([child("b"), child("c")]) };
    const app = await start([child("a"), inner, child("d")]);
    await Promise.all([app.stop(), app.stop(), app[Symbol.asyncDispose]()]);
    expect(await news()).toBe("+a +b +c +d -d -c -b -a");
  });

  test("kills a child when its shutdown time is up", async () => {
    const advance = fakeTime();
    const app = await start([child("a"), stubborn("b", { shutdown: "1s" })]);
    const { exited } = app.child("b");
    app.stop();
    await advance(999);
    expect(await news()).toBe("+a");
    await advance(1);
    expect(await exited).toBe("killed");
    expect(await app.exited).toBe("shutdown");
  });

  test("keeps its deadline, whatever its children's shutdown times", async () => {
    const advance = fakeTime();
    const inner = { id: "inner", start: () => start([stubborn("a")]) };
    const app = await start([inner, stubborn("b"), stubborn("c")]);
    app.stop({ grace: 100 });
    await advance(100);
    expect(app.isAlive).toBe(false);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("during a backoff restarts nothing and leaves no timer", async () => {
    fakeTime();
    const app = await start([child("a")], { backoff: "1h" });
    await crash(app, "a");
    await app.stop();
    expect(await news()).toBe("");
    expect(vi.getTimerCount()).toBe(0);
  });

  test("during boot rejects the boot, and stops a service that arrives late", async () => {
    const late = gate();
    const slow = { id: "slow", start: () => late.opened };
    const booting = start([child("a"), slow, child("b")], { name: "app" }).catch((error) => error);
    await settle();
    await whereis("app").stop();
    expect(await booting).toEqual(coded("STOPPED"));
    expect(await news()).toBe("+a -a");
    const pool = createPool();
    late.open(pool);
    expect(await pool.exited).toBe("shutdown");
  });

  test("during boot reaches a nested supervisor that is still booting", async () => {
    const inner = () => start([child("a"), child("b", { awaitReady: true })]);
    const booting = start([{ id: "inner", start: inner }], { name: "app" }).catch((error) => error);
    expect(await news()).toBe("+a +b");
    await whereis("app").stop();
    expect(await booting).toEqual(coded("STOPPED"));
    expect(await news()).toBe("-b -a");
  });

  test("gives a pool its shutdown time to finish its jobs", async () => {
    const app = await start([{ id: "pool", start: createPool, shutdown: 20 }]);
    const pool = app.child("pool");
    const quick = pool.asyncPerform(() => 1);
    const endless = pool.asyncPerform(({ signal }) => untilAborted(signal));
    await app.stop();
    expect(quick.state).toBe("finished");
    expect(endless.state).toBe("cancelled");
    expect(pool.isAlive).toBe(false);
  });
});

test("children are added, stopped, restarted and removed at run time", async () => {
  const app = await start([], { maxRestarts: 0 });
  await app.addChild(child("a"));
  await expect(app.addChild(child("a"))).rejects.toEqual(coded("CONFLICT"));
  await expect(app.addChild({ id: "b", start: throwing(boom) })).rejects.toBe(boom);
  await app.stopChild("a");
  expect(app.child("a")).toBeUndefined();
  await app.restartChild("a");
  await app.restartChild("a");
  await app.removeChild("a");
  expect(await news()).toBe("+a -a +a -a +a -a");
  await expect(app.stopChild("b")).rejects.toEqual(coded("NOT_FOUND"));
  await app.stop();
  await expect(app.addChild(child("c"))).rejects.toEqual(coded("STOPPED"));
});

test("the tree prints every level", async () => {
  const inner = { id: "inner", start: () => start([{ id: "mail", start: createPool }]) };
  const app = await start([inner, child("a")], { name: "app" });
  await crash(app, "a");
  expect(String(app.tree()).split("\n")).toEqual([
    "app (supervisor, running)",
    "├─ inner (supervisor, running)",
    "│  └─ mail (pool, running, size 10, running 0, waiting 0)",
    "└─ a (actor, running, restarts 1)",
  ]);
});

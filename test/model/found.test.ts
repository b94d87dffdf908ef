// Regression tests for bugs that the random histories found, each reduced to its smallest case.
import { createPool, spawn, supervise } from "jobwarden";
import { expect, test } from "vitest";
import { coded, fakeTime, listener, never, printed, settle, sleep } from "../support/in-process.js";
import { gate } from "../support/index.js";

const idle = (self) => self.receive();

/** Starts a supervisor, and collects the errors passed to its `onError` in `errors`. */
async function supervised(children, options = {}) {
  const errors = [];
  const app = await supervise(children, { onError: (error) => errors.push(error), ...options });
  return { app, errors };
}

test("a stop waits for the children of a nested supervisor that is still starting", async () => {
  const advance = fakeTime();
  const events = [];
  const run = (self) =>
    idle(self).finally(async () => {
      await sleep(20);
      events.push("cleaned up");
    });
  const { app } = await supervised([]);
  const start = () => supervise([{ id: "slow", run, awaitReady: true }]);
  app.addChild({ id: "nested", start }).catch(() => {});
  await settle();

  void app.stop().then(() => events.push("stopped"));
  await advance(20);
  expect(events).toEqual(["cleaned up", "stopped"]);
});

test("a crash before ready is reported even if the supervisor stops during the clean-up", async () => {
  const crash = new Error("no connection");
  const pool = createPool();
  const handler = gate();
  let starts = 0;
  const run = async (self) => {
    if (++starts === 1) return self.ready();
    pool.asyncPerform(() => handler.opened);
    await settle();
    throw crash;
  };
  const { app, errors } = await supervised([{ id: "flaky", run, awaitReady: true }]);
  await expect.poll(() => pool.stats().cancelled).toBe(1);

  const stopped = app.stop();
  handler.open();
  await stopped;
  expect(errors).toEqual([crash]);
});

test("an actor that is killed in the middle of a wait is reported, though it unwinds at once", async () => {
  const silent = listener();
  const run = async (self) => {
    try {
      await idle(self);
    } finally {
      await silent.ask(() => "flush");
    }
  };
  const { app, errors } = await supervised([{ id: "writer", run }]);
  await app.stop({ grace: 10 });
  expect(errors).toEqual([coded("STOPPED")]);
});

/** Two temporary children, `a` and `b`, that are linked. `setUp` runs in `a`. */
async function linkedChildren(setUp = (_self) => {}) {
  let first;
  const a = (self) => {
    first = self;
    setUp(self);
    return idle(self);
  };
  const b = (self) => {
    self.link(first);
    return idle(self);
  };
  const restart = "temporary";
  const tree = await supervised([
    { id: "a", run: a, restart },
    { id: "b", run: b, restart },
  ]);
  await settle();
  return tree;
}

test("an error that is sent as an exit and spreads over links is reported once", async () => {
  const error = new Error("bad state");
  const { app, errors } = await linkedChildren();
  app.child("a").exit(error);
  await app.stop();
  expect(errors).toEqual([error]);
});

test("such an error is printed once if no supervisor takes it", async () => {
  const print = printed();
  const error = new Error("bad state");
  const first = spawn(idle);
  listener((self) => self.link(first));
  await settle();
  first.exit(error);
  await settle();
  expect(print.mock.calls).toEqual([[expect.any(String), error]]);
});

test("the cancellation of a linked job that spreads over further links is reported once", async () => {
  const job = createPool({ abandonAfter: 0, onError() {} }).asyncPerform(never);
  const { app, errors } = await linkedChildren((self) => self.link(job));
  job.cancel();
  await app.stop();
  expect(errors).toEqual([coded("CANCELLED")]);
});

test("a crash that fails a nested supervisor's start and spreads over a link is reported once", async () => {
  const crash = new Error("no connection");
  let starts = 0;
  const run = (self) => {
    if (++starts === 2) {
      self.link(app.child("linked"));
      throw crash;
    }
    self.ready();
    return idle(self);
  };
  const { app, errors } = await supervised([
    { id: "linked", run: idle, restart: "temporary" },
    { id: "nested", start: () => supervise([{ id: "flaky", run, awaitReady: true }]) },
  ]);
  app.child("nested").exit("shutdown");
  await expect.poll(() => starts).toBe(3);
  await app.stop();
  expect(errors).toEqual([crash]);
});

test("a restart waits for a child whose supervisor was aborted late in a long stop", async () => {
  const advance = fakeTime();
  const events = [];
  const cleansUpIn = (ms) => (self) =>
    idle(self).finally(() => sleep(ms).then(() => events.push(`cleaned up in ${ms}`)));
  function start() {
    events.push("started");
    return supervise(
      [
        { id: "stopped last", run: cleansUpIn(20), shutdown: 30 },
        { id: "stopped first", run: cleansUpIn(40), shutdown: 41 },
      ],
      { onError() {} },
    );
  }
  const { app } = await supervised([{ id: "nested", start }]);
  void app.child("nested").stop({ grace: 45 });
  void app.restartChild("nested");
  await advance(59);
  await settle();
  expect(events).toEqual(["started", "cleaned up in 40"]);
  await advance(1);
  await expect.poll(() => events.slice(2)).toEqual(["cleaned up in 20", "started"]);
});

// Generates histories. A history is plain data: the services of an application, and the steps to
// run against them. A `pick` is an index into whatever exists when its step runs. Times are in
// milliseconds.
import fc from "fast-check";

const oneOf = fc.constantFrom;
const pick = fc.nat(11);
const arrayUpTo = (item, maxLength) => fc.array(item, { maxLength, size: "max" });
const action = (kind, fields = {}) =>
  fc.record({ kind: fc.constant(kind), ...fields }, { noNullPrototype: true });
const weighted = (...pairs) =>
  fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const rarely = (arbitrary, odds = 4) => weighted([odds, fc.constant(undefined)], [1, arbitrary]);

const retries = {
  attempts: oneOf(1, 1, 2, 3),
  backoff: oneOf(0, 10, 40),
  timeout: oneOf(undefined, undefined, undefined, 10, 30),
  maxPostponements: oneOf(undefined, undefined, 0, 1),
};

const limits = {
  keyConcurrency: oneOf(1, 1, 2),
  rate: rarely(fc.record({ limit: oneOf(1, 3), per: oneOf(10, 30) })),
  keyRate: rarely(fc.record({ limit: oneOf(1, 2), per: oneOf(10, 30) })),
  abandonAfter: oneOf(200, 15),
};

const pool = fc.record({
  size: oneOf(1, 2, 3),
  hasMiddleware: oneOf(false, false, true),
  defaults: rarely(fc.record({ ...retries, expire: oneOf(undefined, undefined, 45) }), 2),
  ...limits,
});

/**
 * What a handler does. `failures` is how many of its attempts throw, and `postponement.times` is how
 * often it throws a `RetryAfterError`.
 */
const handlerFields = {
  ms: oneOf(0, 10, 20, 60),
  failures: oneOf(0, 0, 0, 1, 3),
  postponement: rarely(fc.record({ hold: oneOf(undefined, "key", "all"), times: oneOf(1, 2) }), 6),
  onAbort: oneOf("return", "return", "ignore", "clean up", "fail to clean up"),
};

const stage = action("stage", {
  splits: oneOf(false, false, true),
  concurrency: oneOf(1, 2),
  buffer: oneOf(0, 2, undefined),
  isKeyed: oneOf(false, false, true),
  ms: oneOf(0, 10, 20),
  onAbort: handlerFields.onAbort,
  postponement: handlerFields.postponement,
  ...retries,
  ...limits,
});

const pipelineSteps = fc.array(
  weighted([3, stage], [1, action("batch", { size: oneOf(2, 3), wait: oneOf(10, 50) })]),
  { minLength: 1, maxLength: 3 },
);

/** The options of `map`, `stream` and `run`, and what the loop over the results does. */
const loop = {
  pick,
  source: oneOf("array", "generator", "async generator"),
  length: oneOf(0, 3, 6, Number.POSITIVE_INFINITY),
  sourceFails: oneOf(false, false, false, true),
  failingItem: rarely(fc.nat(5), 2),
  keys: oneOf(0, 0, 1, 2),
  ordered: fc.boolean(),
  loopMs: oneOf(0, 30, 150),
  leaveAfter: rarely(fc.nat(3)),
  abortAfter: rarely(oneOf(0, 20, 50)),
};

const submitFields = {
  pick,
  use: oneOf("forget", "forget", "await", "await", "await briefly", "subscribe", "link", "monitor"),
  link: oneOf(undefined, undefined, undefined, true, false),
};

/**
 * Generates work that any caller may start. `nested` generates the actions of that work's handlers.
 */
function work(nested, thread) {
  const handler = fc.record({
    ...handlerFields,
    actions: nested,
    thread,
    listenerAfter: rarely(oneOf(50, 150), 8),
  });
  // Work that `usesDefaults` leaves out its own retry options if its pool has `defaults`.
  const usesDefaults = fc.boolean();
  const job = {
    handler,
    usesDefaults,
    key: oneOf(undefined, undefined, "0", "1"),
    delay: oneOf(undefined, undefined, undefined, 30),
    ...retries,
  };
  const fanOut = { ...loop, ...retries, handler, usesDefaults };
  return weighted(
    [
      7,
      action("asyncPerform", {
        ...submitFields,
        ...job,
        isShared: oneOf(false, false, false, true),
      }),
    ],
    [3, action("perform", { pick, ...job })],
    [1, action("map", fanOut)],
    [1, action("mapSettled", fanOut)],
    [1, action("stream", { ...fanOut, readAhead: oneOf(undefined, 1, 3) })],
    [3, action("push", { ...submitFields, key: oneOf("0", "1"), item: pushedItem })],
    [1, action("run", { ...loop, hasOnError: fc.boolean() })],
  );
}

const pushedItem = fc.record({
  failingStep: rarely(fc.nat(2), 2),
  failures: oneOf(1, 3),
  stopsPipeline: rarely(fc.constant(true), 20),
});

const waitOnSelf = action("waitOnSelf", { pick });
const nothing = fc.constant([]);

function histories(thread) {
  const leafWork = work(nothing, thread);
  const nested = weighted(
    [3, nothing],
    [1, arrayUpTo(weighted([6, leafWork], [1, waitOnSelf]), 2)],
  );
  const anyWork = work(nested, thread);

  const actorWith = (actions) =>
    fc.record({
      trapExit: oneOf(false, false, true),
      maxMailbox: oneOf(undefined, undefined, 1, 2),
      ignoresShutdown: oneOf(false, false, true),
      onStart: arrayUpTo(actions, 2),
      cleanUpMs: oneOf(0, 20, 20, 80),
      inFinally: weighted([2, nothing], [1, arrayUpTo(leafWork, 2)]),
      throwsInFinally: rarely(fc.constant(true), 10),
    });
  const simpleAction = weighted(
    [6, anyWork],
    [2, action("sleep", { ms: oneOf(10, 50), stopsOnAbort: fc.boolean() })],
    [3, action("crash")],
    [1, action("return")],
    [4, action("linkOrMonitor", { pick, how: oneOf("link", "link", "monitor") })],
    [2, action("ask", { pick, request: oneOf("reply", "crash", "ask back") })],
    [1, action("createPool", { pool })],
    [1, waitOnSelf],
  );
  const spawn = action("spawn", {
    actor: actorWith(simpleAction),
    how: oneOf(undefined, "link", "link", "monitor"),
  });
  const actorAction = weighted([8, simpleAction], [1, spawn]);

  const childFields = {
    restart: oneOf("permanent", "permanent", "transient", "temporary"),
    shutdown: oneOf(undefined, 200, 30),
  };
  const leafChild = weighted(
    [
      6,
      action("actor", {
        ...childFields,
        actor: actorWith(actorAction),
        start: oneOf("at once", "at once", "at once", "when ready", "add a child before ready"),
      }),
    ],
    [2, action("pool", { ...childFields, pool })],
    [1, action("pipeline", { ...childFields, steps: pipelineSteps })],
  );
  const supervisorFields = (child) => ({
    strategy: oneOf("one_for_one", "one_for_all", "rest_for_one"),
    maxRestarts: oneOf(10, 10, 1),
    backoff: oneOf(0, 0, 20),
    children: fc.array(child, { minLength: 1, maxLength: 3 }),
  });
  const leafOrSupervisor = (child) =>
    weighted(
      [4, leafChild],
      [1, action("supervisor", { ...childFields, ...supervisorFields(child) })],
    );
  const child = leafOrSupervisor(leafOrSupervisor(leafChild));

  const grace = oneOf(undefined, 0, 25);
  const change = oneOf("stopChild", "restartChild", "restartChild", "removeChild");
  const stepAction = weighted(
    [10, anyWork],
    [
      10,
      action("send", {
        pick,
        actions: arrayUpTo(actorAction, 3),
        emptyMessages: oneOf(0, 0, 0, 2),
      }),
    ],
    [3, spawn],
    [1, action("ask", { pick, request: oneOf("reply", "crash") })],
    [3, action("endActor", { pick, how: oneOf("kill", "shutdown", "normal", "error") })],
    [3, action("actOnJob", { pick, how: oneOf("cancel", "cancel", "exit", "await", "await") })],
    [2, action("killWorker", { pick })],
    [1, action("killService", { pick })],
    [2, action("stop", { pick, grace })],
    [2, action("idle", { pick, of: oneOf("pool", "pipeline") })],
    [1, action("addChild", { pick, child })],
    [2, action("changeChild", { pick, child: pick, change })],
  );

  return fc.record({
    pools: fc.array(pool, { minLength: 1, maxLength: 2 }),
    steps: pipelineSteps,
    supervisor: fc.record(supervisorFields(child)),
    script: arrayUpTo(
      fc.record({ action: stepAction, pause: oneOf("none", "microtask", 0, 0, 10, 10, 40) }),
      25,
    ),
    ending: fc.record({ waitsForQuiet: fc.boolean(), grace }),
  });
}

/** Histories that stay on the main thread. */
export const inProcessHistories = histories(fc.constant(undefined));

/** Histories in which the handlers of pools also call a thread. */
export const threadHistories = fc
  .tuple(
    histories(oneOf("return", "return", "throw", "throw", "exit", "block", "fail to clean up")),
    fc.record({ size: oneOf(1, 2), killAfter: oneOf(10, 50) }),
  )
  .map(([history, isolate]) => ({ ...history, isolate }));

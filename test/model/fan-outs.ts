// Calls `map` and `stream`, and checks their results and how far they read ahead.
import { handle } from "./handlers.js";
import { attemptOptions } from "./jobs.js";
import { Source } from "./sources.js";

const MAX_HELD_BACK = 1000;

export async function fanOut(caller, action) {
  const { app } = caller;
  const { kind, keys, attempts, ordered, readAhead, failingItem, handler } = action;
  const pool = app.pickService(action.pick, "pool");
  const { size } = pool.limits.options;
  const results = [];
  let running = 0;
  let finished = 0;

  const excess = () => {
    // It reads as `map` does, and a handler cannot tell how many of its items have failed for good.
    if (kind === "mapSettled") return -1;
    // A stream reads its next item just before the loop receives the result that made room for that
    // item.
    if (kind === "stream") return source.read - results.length - 1 - (readAhead ?? 2 * size);
    const heldBack = keys > 0 || attempts > 1 || handler.postponement ? MAX_HELD_BACK : 1;
    if (source.read - finished >= MAX_HELD_BACK)
      app.recorder.markReached("map held back 1,000 items");
    // Up to `size` items have a worker while their handler is about to begin, or has just returned.
    return source.read - finished - running - size - heldBack;
  };
  const source = new Source(caller, action, (index) => index, excess);
  const getKey = (index) => (keys > 0 ? String(index % keys) : undefined);

  const run = async (index, ctx) => {
    const plan = {
      ...handler,
      // An endless source with instant handlers would never let fake time advance.
      ms: handler.ms || (source.isEndless ? 10 : 0),
      failures: index === failingItem ? handler.failures + 1 : 0,
      actions: index < 2 ? handler.actions : [],
      thread: index < 2 ? handler.thread : undefined,
    };
    running++;
    try {
      await handle(pool.limits, plan, { key: getKey(index), attempts, owner: caller }, ctx);
      finished++;
      return index;
    } finally {
      running--;
    }
  };
  const options = {
    ...attemptOptions(action),
    ...(keys > 0 && { key: getKey }),
    ...(kind === "stream" && { ordered, readAhead }),
  };
  const call = (items, signal) => pool.ref[kind](items, run, { ...options, signal });
  if (!(await source.consume(call, (result) => results.push(result)))) return;

  for (const [index, outcome] of kind === "mapSettled" ? results.entries() : []) {
    if (outcome.status === "failed") app.recorder.markDelivered(outcome.error);
    results[index] = outcome.status === "finished" ? outcome.value : index;
  }
  if (kind === "stream" && !ordered) results.sort((a, b) => a - b);
  const isComplete = results.length === source.length && results.every((each, at) => each === at);
  app.recorder.check(isComplete, "results were lost or out of order", `${kind} gave [${results}]`);
}

// Calls `map` and `stream`, and checks their results, their errors and how far they read ahead.
import { failedItem } from "jobwarden";
import { handle } from "./handlers.js";
import { attemptOptions } from "./jobs.js";
import { Retries } from "./retries.js";
import { Source } from "./sources.js";

const MAX_HELD_BACK = 1000;
const FINITE_LENGTH = 12;

/** Checks what `failedItem` says about the error of a fan-out. `itemByError` has its handlers' errors. */
function checkFailedItem(recorder, { fanOutError: error, thrown, plan }, itemByError) {
  const found = failedItem(error);
  const detail = `${plan.kind} gave ${JSON.stringify(found)} for ${error?.message}`;
  if (itemByError.has(error)) {
    const item = itemByError.get(error);
    recorder.check(found?.item === item, "failedItem gave the wrong item", detail);
    recorder.check(found?.index === item.index, "failedItem gave the wrong index", detail);
    recorder.markReached(`failedItem named the item that failed a ${plan.kind}`);
  } else if (thrown && error === thrown) {
    recorder.check(found === undefined, "failedItem gave an item for a source's error", detail);
    recorder.markReached("failedItem named no item for a source's error");
  }
}

export async function fanOut(caller, action) {
  const { app } = caller;
  const { kind, keys, ordered, readAhead, failingItem, handler } = action;
  const pool = app.pickService(action.pick, "pool");
  const { size } = pool.limits.options;
  const own = attemptOptions(action, pool.defaults);
  const attempts = own.attempts ?? pool.defaults.attempts;
  const retriesByIndex = new Map();
  const itemByError = new Map();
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
  // After the expiry every item fails at once, and `mapSettled` reads on. With an endless source,
  // fake time would never advance.
  const mustBeFinite = kind === "mapSettled" && pool.defaults?.expire !== undefined;
  const length = mustBeFinite ? Math.min(action.length, FINITE_LENGTH) : action.length;
  const source = new Source(caller, { ...action, length }, (index) => ({ index }), excess);
  const getKey = ({ index }) => (keys > 0 ? String(index % keys) : undefined);

  const run = async (item, ctx) => {
    const { index } = item;
    if (!retriesByIndex.has(index)) retriesByIndex.set(index, new Retries(app, own, pool.defaults));
    const job = { key: getKey(item), retries: retriesByIndex.get(index), owner: caller };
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
      await handle(pool.limits, plan, job, ctx);
      finished++;
      return index;
    } catch (error) {
      // An aborted handler rethrows its signal's reason, which other items may share.
      if (!ctx.signal.aborted) itemByError.set(error, item);
      throw error;
    } finally {
      running--;
    }
  };
  const options = {
    ...own,
    ...(keys > 0 && { key: getKey }),
    ...(kind === "stream" && { ordered, readAhead }),
  };
  const call = (items, signal) => pool.ref[kind](items, run, { ...options, signal });
  const isFinished = await source.consume(call, (result) => results.push(result));
  checkFailedItem(app.recorder, source, itemByError);
  if (!isFinished) return;

  for (const [index, outcome] of kind === "mapSettled" ? results.entries() : []) {
    if (outcome.status === "failed") app.recorder.markDelivered(outcome.error);
    results[index] = outcome.status === "finished" ? outcome.value : index;
  }
  if (kind === "stream" && !ordered) results.sort((a, b) => a - b);
  const isComplete = results.length === source.length && results.every((each, at) => each === at);
  app.recorder.check(isComplete, "results were lost or out of order", `${kind} gave [${results}]`);
}

// Builds pipelines, pushes items and runs sources, and checks that every part of an item comes out.
import { pipeline } from "jobwarden";
import { handle, Limits } from "./handlers.js";
import { attemptOptions, submitAndRecord, useJob } from "./jobs.js";
import { Retries } from "./retries.js";
import { Service } from "./service.js";
import { Source } from "./sources.js";

const DEFAULT_BUFFER = 16;

/** A value in a pipeline is a part, `{ item, share }`, or a batch of values. An item's shares add up to 1. */
const toParts = (value) => [value].flat(Number.POSITIVE_INFINITY);
const toWholePart = (item) => ({ item, share: 1 });
const halve = ({ item, share }) => [0, 1].map(() => ({ item, share: share / 2 }));

function addStage(service, line, step, position) {
  const { concurrency, buffer, keyConcurrency, rate, abandonAfter } = step;
  const keyRate = step.isKeyed ? step.keyRate : undefined;
  const limits = new Limits(service, {
    size: concurrency,
    keyConcurrency,
    rate,
    keyRate,
    abandonAfter,
  });
  const getKey = (value) => (step.isKeyed ? toParts(value)[0]?.item.key : undefined);
  // A batch drops cancelled items after its key is computed, so the handler cannot recompute the
  // key.
  const keys = new WeakMap();
  const key = (value) => keys.set(value, getKey(value)).get(value);
  const retriesByValue = new WeakMap();
  const run = async (value, ctx) => {
    if (!retriesByValue.has(value))
      retriesByValue.set(value, new Retries(service.app, attemptOptions(step)));
    const items = toParts(value).map(({ item }) => item);
    const plan = {
      ms: step.ms,
      onAbort: step.onAbort,
      postponement: step.postponement,
      failures: items.find(({ failingStep }) => failingStep === position)?.failures ?? 0,
      actions: items.some((item) => item.stopsPipeline) ? [{ kind: "waitOnSelf" }] : [],
    };
    if (items.length > 1) service.app.recorder.markReached("a stage got a batch");
    await handle(limits, plan, { key: keys.get(value), retries: retriesByValue.get(value) }, ctx);
    return step.splits ? toParts(value).flatMap(halve) : value;
  };
  return line[step.splits ? "split" : "stage"](`step ${position}`, run, {
    concurrency,
    buffer,
    keyConcurrency,
    rate,
    keyRate,
    abandonAfter,
    ...attemptOptions(step),
    ...(step.isKeyed && { key }),
  });
}

/** Returns how many source items fit in the buffers of one run, including its output buffer. */
function computeCapacity(steps) {
  let itemsInValue = 1;
  let total = 0;
  let last = 0;
  for (const { kind, size, concurrency, buffer = DEFAULT_BUFFER } of steps) {
    last = itemsInValue * (kind === "batch" ? size : concurrency + buffer);
    total += last;
    if (kind === "batch") itemsInValue *= size;
  }
  // One more value may be on its way to the loop.
  return total + last + itemsInValue;
}

export function startPipeline(app, steps) {
  const service = new Service(app, "pipeline");
  service.capacity = computeCapacity(steps);
  service.hasBatches = steps.some(({ kind }) => kind === "batch");
  service.ref = steps.reduce(
    (line, step, position) =>
      step.kind === "batch"
        ? line.batch(step.size, step.wait)
        : addStage(service, line, step, position),
    pipeline({ onError: service.onError }),
  );
  return service;
}

export async function push(caller, { pick, key, item: plan, link, use }) {
  const line = caller.app.pickService(pick, "pipeline");
  const item = { ...plan, key };
  const isComplete = (value) =>
    [...new Set(toParts(value))]
      .filter((part) => part.item === item)
      .reduce((sum, { share }) => sum + share, 0) === 1;
  const job = { owner: link === false ? undefined : caller, isComplete };
  if (submitAndRecord(caller, line, job, () => line.ref.push(toWholePart(item), { link }))) {
    await useJob(caller, job, use);
  }
}

export async function run(caller, action) {
  const { recorder } = caller.app;
  const { keys, ordered, failingItem } = action;
  const line = caller.app.pickService(action.pick, "pipeline");
  /** For each item, how much of it has come out or been given to `onError`. */
  const shares = new Map();
  const outputOrder = [];
  const addShares = (value) => {
    for (const { item, share } of toParts(value)) {
      shares.set(item.index, (shares.get(item.index) ?? 0) + share);
    }
  };
  const makeItem = (index) => {
    const failingStep = index === failingItem ? index % 2 : undefined;
    return toWholePart({ index, key: String(index % (keys || 3)), failingStep, failures: 3 });
  };
  const onError = (error) => {
    recorder.markReached("a run's onError took a failed item");
    recorder.markDelivered(error);
    addShares(error.item);
  };
  const excess = () => source.read - shares.size - line.capacity;
  const source = new Source(caller, action, makeItem, excess);
  const options = { ordered, ...(action.hasOnError && { onError }) };
  const isFinished = await source.consume(
    (items, signal) => line.ref.run(items, { ...options, signal }),
    (output) => {
      addShares(output);
      outputOrder.push(...toParts(output).map(({ item }) => item.index));
    },
  );
  const isSorted = outputOrder.every((index, at) => at === 0 || outputOrder[at - 1] <= index);
  recorder.check(
    !ordered || isSorted,
    "results were lost or out of order",
    `run gave [${outputOrder}]`,
  );
  if (!isFinished) return;
  const isComplete =
    shares.size === source.length && [...shares.values()].every((sum) => sum === 1);
  recorder.check(isComplete, "results were lost or out of order", `run gave [${outputOrder}]`);
}

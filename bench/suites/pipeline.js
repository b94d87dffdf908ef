import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { coldAndWarm, perSecond, range } from "../lib/measure.js";

const ITEMS = 200_000;
const echo = async (item) => item;
const jobwarden = () => import("../../dist/index.js");

/** `prepare` returns a function from items to an async iterable that must echo them in order. */
function rate(prepare) {
  return async () => {
    const send = await prepare();
    const items = range(ITEMS);
    const work = async () => {
      const outputs = [];
      for await (const output of send(items)) outputs.push(output);
      return outputs;
    };
    return coldAndWarm(() => perSecond(ITEMS, work, (outputs) => assert.deepEqual(outputs, items)));
  };
}

function threeStages(concurrency) {
  const options = { concurrency };
  const chained = (limits) => async () => (items) =>
    Readable.from(items).map(echo, limits).map(echo, limits).map(echo, limits);
  return {
    title: `Three no-op stages, concurrency ${concurrency}`,
    unit: "items/s",
    contenders: {
      jobwarden: rate(async () => {
        const line = (await jobwarden())
          .pipeline()
          .stage("a", echo, options)
          .stage("b", echo, options)
          .stage("c", echo, options);
        return (items) => line.run(items);
      }),
      "Readable.map": rate(chained(options)),
      "Readable.map, highWaterMark 64": rate(chained({ concurrency, highWaterMark: 64 })),
    },
    ratios: {
      "times the faster Readable.map": ({ jobwarden: ours, ...peers }) =>
        ours / Math.max(...Object.values(peers)),
    },
  };
}

/** The greatest live heap while `count` items of 1 kB go from a generator into a slow last stage. */
function peakHeap(count) {
  return async () => {
    const line = (await jobwarden())
      .pipeline()
      .stage("make", (index) => ({ index, body: new Array(128).fill(index) }))
      .stage("pass", echo, { concurrency: 16 })
      .stage("slow", ({ index }) => nextTurn(index), { concurrency: 16 });
    function* source() {
      for (let index = 0; index < count; index++) yield index;
    }
    let seen = 0;
    let peak = 0;
    for await (const index of line.run(source())) {
      assert.equal(index, seen++);
      if (seen % (count / 20) !== 0) continue;
      gc();
      peak = Math.max(peak, process.memoryUsage().heapUsed);
    }
    assert.equal(seen, count);
    return peak / 2 ** 20;
  };
}

export const tables = [
  threeStages(16),
  threeStages(1),
  {
    title: "Peak heap behind a slow last stage",
    unit: "MiB",
    rounds: 1,
    contenders: { "100,000 items": peakHeap(100_000), "2,000,000 items": peakHeap(2_000_000) },
  },
];

import { createQueue } from "jobwarden/queue";
import { expect, onTestFinished } from "vitest";

/**
 * Opens a queue that is closed after the test. Errors passed to its `onError` are collected in
 * `errors`, and fail the test unless the test removes them.
 */
export async function openQueue(store, tasks, options = {}) {
  const errors = [];
  const onError = (error) => errors.push(error);
  const queue = await createQueue({
    store: await store,
    tasks,
    pollInterval: 10,
    onError,
    ...options,
  });
  onTestFinished(async () => {
    await queue.close({ grace: 0 });
    expect(errors).toEqual([]);
  });
  return Object.assign(queue, { errors });
}

/** Opens a queue on a new store whose clock the test moves, with `pass(ms)`. */
export async function openTimed(open, tasks, options, start = Date.UTC(2030, 0, 1)) {
  const clock = { now: start };
  const queue = await openQueue(open({ now: () => clock.now }), tasks, options);
  return Object.assign(queue, {
    clock,
    pass(ms) {
      clock.now += ms;
    },
  });
}

export const stateOf = async (job) => (await job.info()).state;
export const statesOf = (jobs) => Promise.all(jobs.map(stateOf));

/** Waits until a job's info has these fields. */
export function untilInfo(job, fields) {
  return expect.poll(() => job.info()).toMatchObject(fields);
}

/** Records in `max` the highest number of `during` calls that ran at once. */
export function overlapMeter() {
  const meter = {
    now: 0,
    max: 0,
    async during(work) {
      meter.max = Math.max(meter.max, ++meter.now);
      try {
        return await work();
      } finally {
        meter.now--;
      }
    },
  };
  return meter;
}

import { createPool, spawn } from "jobwarden";
import { onTestFinished, vi } from "vitest";
import { gate } from "./index.js";

/** Waits until pending promise callbacks and `setImmediate` callbacks have run. */
export async function settle() {
  for (let turn = 0; turn < 3; turn++) await new Promise((resolve) => setImmediate(resolve));
}

/** Fakes the clock until the test ends. Returns a function that advances it. */
export function fakeTime() {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance", "Date"] });
  onTestFinished(() => void vi.useRealTimers());
  return async (ms) => {
    await settle();
    await vi.advanceTimersByTimeAsync(ms);
    await settle();
  };
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export const never = () => new Promise(() => {});

export const throwing = (error) => () => {
  throw error;
};

/** For `toThrow` and `toEqual`: an error with this code. */
export const coded = (code) => ({ asymmetricMatch: (error) => error?.code === code });

/**
 * Creates a pool that is killed after the test. Errors passed to its `onError` are collected in
 * `errors`.
 */
export function testPool(options = {}) {
  const errors = [];
  const pool = createPool({ onError: (error) => errors.push(error), ...options });
  onTestFinished(() => pool.kill());
  return Object.assign(pool, { errors });
}

/** Fills one slot of a pool until the returned function is called. */
export function occupy(pool, options = {}) {
  const { opened, open } = gate();
  pool.perform(() => opened, options);
  return open;
}

/** An actor that runs `setUp` and then keeps every message in `messages`. */
export function listener(setUp = (_self) => {}, options = {}) {
  const messages = [];
  const actor = spawn(async (self) => {
    setUp(self);
    for await (const message of self) messages.push(message);
  }, options);
  onTestFinished(() => actor.kill());
  return Object.assign(actor, { messages });
}

/** Records in `max` the highest number of `during` calls that ran at once. */
export function gauge() {
  let now = 0;
  const meter = {
    max: 0,
    async during(work = settle) {
      meter.max = Math.max(meter.max, ++now);
      await work();
      now--;
    },
  };
  return meter;
}

/** Silences `console.error`, and returns the spy that records its calls. */
export const printed = () => vi.spyOn(console, "error").mockImplementation(() => {});

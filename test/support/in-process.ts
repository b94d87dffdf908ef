import { createPool, spawn } from "jobwarden";
import { onTestFinished, vi } from "vitest";
import { gate } from "./index.js";

/** Lets every promise reaction run, and whatever was put off until the event loop's next turn. */
export async function settle() {
  for (let turn = 0; turn < 3; turn++) await new Promise((resolve) => setImmediate(resolve));
}

/** Fakes the clock until the test ends. Returns a function that moves it on. */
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

/** A pool that is killed after the test. What reaches its `onError` is in `errors`. */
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

/** Counts how many calls of `during` overlap. */
export function gauge() {
  let now = 0;
  const meter = {
    most: 0,
    async during(work = settle) {
      meter.most = Math.max(meter.most, ++now);
      await work();
      now--;
    },
  };
  return meter;
}

/** Catches what is printed to stderr. */
export const printed = () => vi.spyOn(console, "error").mockImplementation(() => {});

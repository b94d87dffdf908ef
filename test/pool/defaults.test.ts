import { createPool } from "jobwarden";
import { expect, test } from "vitest";
import { coded, fakeTime, occupy, testPool } from "../support/in-process.js";
import { untilAborted } from "../support/index.js";

test("a pool's defaults apply to every kind of call, and a call overrides each by itself", async () => {
  const pool = testPool({ defaults: { attempts: 3, backoff: 0, timeout: 5 } });
  const hangOnce = ({ attempt, attempts, signal }) =>
    attempt === 1 ? untilAborted(signal) : attempts;
  expect(await pool.asyncPerform(hangOnce)).toBe(3);
  expect(await pool.map([1], (_, ctx) => hangOnce(ctx), { attempts: 2 })).toEqual([2]);
  expect(await pool.asyncPerform(hangOnce, { attempts: undefined })).toBe(3);
});

test("a default expire counts from each submission", async () => {
  const pass = fakeTime();
  const pool = testPool({ size: 1, defaults: { expire: 100 } });
  const free = occupy(pool);
  const early = pool.asyncPerform(() => "early").outcome();
  await pass(60);
  const late = pool.asyncPerform(() => "late");
  await pass(60);
  free();
  expect(await early).toMatchObject({ error: coded("EXPIRED") });
  expect(await late).toBe("late");
});

test("defaults that make no sense for every job are refused", () => {
  expect(() => createPool({ defaults: { key: "k" } })).toThrow(coded("INVALID"));
  expect(() => createPool({ defaults: { attempts: 0 } })).toThrow(/defaults: attempts/);
});

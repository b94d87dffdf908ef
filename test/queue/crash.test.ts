import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { SLOW } from "../support/index.js";
import { openQueue } from "../support/queue.js";
import { startRole } from "../support/queue-process.js";
import { sharedStores } from "../support/stores.js";

// For a longer run: CRASH_KILLS=200 CRASH_SEED=7
const seed = Number(process.env.CRASH_SEED ?? 1);
const kills = Number(process.env.CRASH_KILLS ?? 4);
const work = { concurrency: 8, prefetch: 2, missingAfter: 600 };

/** A producer and two workers, and the message by which each shows that it is in full swing. */
const SEATS = [
  ["producer", "acknowledged"],
  ["worker", "recorded"],
  ["worker", "recorded"],
];

/** Kills and replaces processes at seeded moments. Returns every process that there has been. */
async function wreak(store) {
  const seated = SEATS.map(([role]) => startRole(role, { store, work }));
  const all = [...seated];
  const plan = fc.sample(fc.noBias(fc.tuple(fc.nat(SEATS.length - 1), fc.nat(40))), {
    seed,
    numRuns: kills,
  });
  // Whatever the seed, each kind is killed.
  for (const [seat, after] of [...plan, [1, 0], [0, 0]]) {
    const [role, sign] = SEATS[seat];
    await seated[seat].says(sign);
    await sleep(after);
    seated[seat].signal("SIGKILL");
    seated[seat] = startRole(role, { store, work });
    all.push(seated[seat]);
  }
  seated[0].signal("SIGKILL");
  await seated[0].ended;
  return all;
}

describe.each(sharedStores)("crashes on $name", ({ url }) => {
  const title = `every acknowledged job has one recorded outcome, although processes are killed (seed ${seed})`;
  test(title, { timeout: SLOW.timeout + kills * 3000 }, async () => {
    const store = await url();
    const queue = await openQueue(store);
    const processes = await wreak(store);
    await expect
      .poll(() => queue.stats(), { timeout: 30_000, interval: 100 })
      .toMatchObject({ waiting: 0, running: 0, workers: { active: 0, idle: 2 } });

    const { jobs } = await queue.jobs({ limit: 1e6 });
    const stored = new Map(jobs.map((job) => [job.id, job]));
    const said = (type) => processes.flatMap((process) => process.said(type));
    for (const { id, input } of said("acknowledged").flatMap((message) => message.jobs))
      expect(stored.get(id)?.input).toEqual(input);

    const groups = new Map();
    for (const { input, state, errors, result } of jobs) {
      // A lost worker spends no attempt, and none is recorded twice.
      expect(errors.map(({ attempt }) => attempt)).toEqual([1, 2, 3].slice(0, input.failures));
      expect(state).toBe(input.failures === 3 ? "failed" : "finished");
      expect(result).not.toBe("before its parent");
      if (input.group) groups.set(input.group, (groups.get(input.group) ?? 0) + 1);
    }
    expect(new Set(groups.values())).toEqual(new Set([3]));

    // No two runs give the same detail, so a second outcome would contradict the stored one.
    const recorded = said("recorded");
    expect(recorded.map(({ detail }) => detail)).toEqual(
      recorded.map(({ id }) => stored.get(id).result ?? stored.get(id).error.message),
    );
    const hours = await queue.history();
    expect(hours.reduce((sum, hour) => sum + hour.finished + hour.failed, 0)).toBe(jobs.length);
    const { enqueued, finished, failed } = await queue.stats();
    expect(enqueued).toBe(jobs.length);
    expect(finished + failed).toBe(jobs.length);

    expect(Math.max(...jobs.map(({ losses }) => losses))).toBeGreaterThan(0);
    expect(said("error").filter(({ code }) => code !== "UNAVAILABLE")).toEqual([]);
    expect(processes.map(({ stderr }) => stderr).join("")).toBe("");
  });
});

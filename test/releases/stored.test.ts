import { readdirSync, readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { tempFolder } from "../support/index.js";
import { openTimed } from "../support/queue.js";
import { media } from "./media.js";
import { RICH, SAMPLE_TIME, tasks } from "./sample.js";

const versions = readdirSync(new URL(".", import.meta.url)).filter((name) => /^v\d+$/.test(name));
const at = (ms) => new Date(SAMPLE_TIME + ms);

async function jobsOf(queue) {
  const { jobs } = await queue.jobs({ notes: ["is"] });
  return Object.fromEntries(jobs.map((job) => [job.notes.is, job]));
}

/** Checks what `fillVersion2` stored, and runs those jobs to their ends. */
async function checkVersion2(queue) {
  const read = async () => (await queue.jobs({ notes: ["later"] })).jobs.reverse();
  const stored = await read();
  expect(stored).toMatchObject([
    { awaiting: { type: "sleep", name: "rest", until: at(7_200_000) }, messages: { answer: RICH } },
    { awaiting: { type: "message", name: "answer", until: undefined } },
    { postponements: 1, delayed: at(7_200_000) },
  ]);
  expect(await queue.locks()).toMatchObject([
    { name: "jobwarden:hold:key:busy", expires: at(7_200_000) },
  ]);
  expect((await queue.enqueue("echo", 0, { unique: "hook" })).isNew).toBe(false);
  expect(await (await queue.job(stored[1].id)).send("answer", "yes")).toBe(true);
  queue.pass(3_600_000);
  await queue.drain({ queues: ["later"] });
  expect((await read()).map(({ result }) => result)).toEqual([RICH, "yes", "done"]);
}

test("there are samples of each version", () => {
  expect(versions).toEqual(["v1", "v2"]);
});

describe.each(versions)("what schema %s stored", (version) => {
  const isVersion1 = version === "v1";
  for (const [file, { variable, open, restore }] of Object.entries(media)) {
    test.skipIf(variable && !process.env[variable])(
      `opens whole from ${file}, and its jobs run to their ends`,
      async () => {
        const place = variable ? process.env[variable] : tempFolder();
        await restore(
          place,
          gunzipSync(readFileSync(new URL(`${version}/${file}.gz`, import.meta.url))),
        );
        const queue = await openTimed(
          (clock) => open(place, { ...clock, create: false }),
          tasks,
          {},
          SAMPLE_TIME + 1000,
        );

        const stored = await jobsOf(queue);
        const always = { message: "always", code: "E_SAMPLE" };
        expect(stored).toMatchObject({
          finished: {
            state: "finished",
            input: RICH,
            result: RICH,
            created: at(0),
            finished: at(0),
          },
          failed: {
            state: "failed",
            error: always,
            attempts: 2,
            retries: 1,
            errors: [{ error: always }, { attempt: 2 }],
            children: [stored.orphaned.id],
          },
          orphaned: {
            state: "failed",
            error: { code: "PARENT_FAILED" },
            parents: [stored.failed.id],
          },
          "backing off": {
            waitsFor: "delay",
            delayed: at(3_600_000),
            steps: { first: 1 },
            notes: { "a.b": 1 },
          },
          cancelled: { state: "cancelled", error: "not needed" },
          expired: { state: "failed", error: { code: "EXPIRED" }, expires: at(1000) },
          running: { state: "running", worker: "lost", key: "k", started: at(1000) },
          parked: { waitsFor: "key", key: "k", priority: 3 },
          ready: { state: "waiting", waitsFor: undefined, unique: "u" },
          delayed: { waitsFor: "delay" },
          paused: { state: "waiting", queue: "other" },
          blocked: { waitsFor: "parents" },
        });
        expect(await queue.stats()).toMatchObject({
          enqueued: isVersion1 ? 15 : 19,
          waiting: isVersion1 ? 9 : 12,
          running: 1,
          finished: 1,
          failed: 3,
          cancelled: 1,
          locks: isVersion1 ? 1 : 2,
          workers: { active: 1, idle: 0 },
          queues: { other: { paused: true } },
        });
        expect((await queue.history()).at(-1)).toEqual({ hour: at(0), finished: 1, failed: 3 });
        expect(await queue.schedules()).toMatchObject([
          { name: "daily", timeZone: "Europe/Berlin", nextRun: at(3_600_000) },
        ]);
        const idsOf = async (filter) => (await queue.jobs(filter)).jobs.map(({ id }) => id);
        expect(await idsOf({ keys: ["k"] })).toEqual([stored.parked.id, stored.running.id]);
        expect(await idsOf({ unique: ["u"] })).toEqual([stored.ready.id]);
        expect(await queue.lock("nightly", 0)).toBeUndefined();
        expect((await queue.enqueue("echo", 0, { unique: "u" })).id).toBe(stored.ready.id);

        queue.pass(3_601_000);
        expect(await queue.repair()).toEqual({ workers: 1, jobs: 1, pruned: 0 });
        await queue.resume("other");
        expect(await queue.drain({ queues: ["default", "other"] })).toEqual({
          finished: 11,
          failed: 0,
          retried: 0,
        });
        const results = Object.entries(await jobsOf(queue)).filter(
          ([, job]) => job.state === "finished",
        );
        expect(Object.fromEntries(results.map(([is, job]) => [is, job.result]))).toEqual({
          finished: RICH,
          "backing off": 1,
          running: 4,
          parked: 5,
          ready: 6,
          delayed: 7,
          paused: 8,
          blocked: 9,
          batched: 10,
          scheduled: 11,
        });
        expect(await (await queue.batch(stored.batched.batch)).await()).toEqual([10]);
        if (!isVersion1) await checkVersion2(queue);
      },
    );
  }
});

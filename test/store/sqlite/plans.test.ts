import { sqliteStore } from "jobwarden/sqlite";
import { expect, test } from "vitest";
import { openQueue } from "../../support/queue.js";
import { connect } from "./drivers.js";
import { recordPlans } from "./record-plans.js";

/** These hold only suspects and leased jobs, so their size does not follow the backlog's. */
const SMALL_INDEX = /jobwarden_(suspects|leased)/;

test("a worker's statements scan neither the jobs nor an index that grows with them", async () => {
  const db = connect(":memory:");
  const listPlans = recordPlans(db, /jobwarden_jobs/);
  const queue = await openQueue(sqliteStore({ connection: db }), {
    echo: { run: (input) => input, concurrency: 5, rate: { limit: 100, per: "1s" } },
    maker: async (_, { enqueue }) => (await enqueue("child", "echo")).await(),
    unknownHere: {},
  });
  const parents = await queue.enqueueMany("echo", [1, 2], { key: "k" });
  await queue.enqueue("maker", null, { parents });
  await queue.enqueue("echo", 0, { delay: "1h", expire: "2h" });
  await queue.enqueue("unknownHere");
  expect((await queue.drain()).finished).toBe(4);
  expect((await queue.jobs({ keys: ["k"] })).total).toBe(2);
  expect((await queue.jobs({ unique: ["none"], states: ["waiting"] })).total).toBe(0);

  const steps = listPlans();
  expect(steps).toContainEqual(expect.stringMatching(/^SEARCH .*jobwarden_ready/));
  for (const index of ["by_key (key=?", "by_unique_key (<expr>=?"])
    expect(steps).toContainEqual(expect.stringContaining(index));
  const scans = steps.filter((step) => /^SCAN (jobwarden_jobs|job)\b/.test(step));
  expect(scans.filter((step) => !SMALL_INDEX.test(step))).toEqual([]);
});

import { describe, expect, test, vi } from "vitest";
import { range } from "../support/index.js";
import { openQueue, openTimed } from "../support/queue.js";
import { stores } from "../support/stores.js";

const HOUR = 3_600_000;
const idsOf = async (list) => (await list).jobs.map(({ id }) => id);

describe.each(stores)("on $name", ({ open }) => {
  test("a redelivered webhook runs once, also after its job was pruned", async () => {
    const run = vi.fn();
    const hook = { run, unique: { key: (event) => event.id, for: "24h" } };
    const queue = await openTimed(open, { hook }, { retention: { finished: 0 } });
    const jobs = await Promise.all(range(3).map(() => queue.enqueue("hook", { id: 7 })));
    await queue.drain();
    await queue.repair();
    expect((await queue.jobs()).total).toBe(0);
    queue.pass(24 * HOUR - 1);
    jobs.push(
      await queue.enqueue("hook", { id: 7 }),
      await queue.enqueue("hook", { id: 7 }, { unique: 7 }),
    );
    expect(jobs.map(({ id, isNew }) => [id, isNew])).toEqual(
      jobs.map((_, at) => [jobs[0].id, at === 0]),
    );
    queue.pass(1);
    expect((await queue.enqueue("hook", { id: 7 })).isNew).toBe(true);
    await queue.drain();
    expect(run).toHaveBeenCalledTimes(2);
  });

  test("a crawl whose pages link to each other ends", async () => {
    const fetched = [];
    async function run(page, ctx) {
      fetched.push(page);
      await ctx.enqueueMany("links", "page", [(page + 1) % 5, 0]);
    }
    const queue = await openQueue(open(), { page: { run, unique: { key: String, for: "1h" } } });
    await queue.enqueue("page", 0);
    await queue.drain();
    expect(fetched).toEqual(range(5));
  });

  test("jobs are found and cancelled by their key or unique key, whatever their task", async () => {
    const queue = await openQueue(open());
    const odd = 'a\t"b\0';
    const jobs = [
      await queue.enqueue("mail", 1, { unique: "user:7", key: "acme" }),
      await queue.enqueue("sync", 2, { unique: { key: "user:7", mode: "rerun" } }),
      await queue.enqueue("sync", 3, { unique: odd, key: 5 }),
      await queue.enqueue("sync", 4, { key: "acme" }),
    ];
    const expectFound = async (filter, positions) =>
      expect(await idsOf(queue.jobs(filter))).toEqual(positions.map((at) => jobs[at].id));
    await expectFound({ unique: ["user:7"] }, [1, 0]);
    await expectFound({ unique: [odd, "user:7"], tasks: ["sync"] }, [2, 1]);
    await expectFound({ keys: ["acme", 5], limit: 2 }, [3, 2]);
    await expectFound({ keys: ["acme"], unique: ["user:7"] }, [0]);
    await expectFound({ keys: ["user:7"] }, []);
    expect(await queue.cancelMany({ keys: ["acme"] })).toBe(2);
    await expectFound({ keys: ["acme"], states: ["cancelled"] }, [3, 0]);
    expect(await queue.removeMany({ unique: ["user:7"] })).toBe(2);
    expect((await queue.jobs({ keys: ["acme"] })).total).toBe(1);
  });
});

test("a period is refused in a mode that adds another run", async () => {
  const queue = await openQueue("memory:");
  await expect(
    queue.enqueue("a", 1, { unique: { key: "k", for: "1h", mode: "rerun" } }),
  ).rejects.toThrow(/"keep" if for is given/);
});

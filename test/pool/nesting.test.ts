import { awaitMany, createJob, pipeline } from "jobwarden";
import { describe, expect, test } from "vitest";
import { coded, gauge, occupy, settle, testPool } from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const codeOf = (error) => error.code;

async function collect(stream) {
  const values = [];
  for await (const value of stream) values.push(value);
  return values;
}

describe("a job that waits for its own jobs", () => {
  const ways = {
    await: async (pool, items, work) => {
      for (const item of items) await pool.asyncPerform(() => work(item));
    },
    "Promise.all": (pool, items, work) => Promise.all(pool.asyncPerformMany(items, work)),
    outcome: (pool, items, work) =>
      Promise.all(pool.asyncPerformMany(items, work).map((job) => job.outcome())),
    awaitMany: (pool, items, work) => awaitMany(pool.asyncPerformMany(items, work)),
    map: (pool, items, work) => pool.map(items, work),
    stream: (pool, items, work) => collect(pool.stream(items, work)),
  };

  test.each(Object.keys(ways).flatMap((way) => [1, 2].map((size) => [way, size])))(
    "by %s completes at size %d, and size holds",
    async (way, size) => {
      const pool = testPool({ size });
      const meter = gauge();
      const work = async (depth) => {
        await meter.during();
        if (depth > 0) await ways[way](pool, [depth - 1, depth - 1], work);
        await meter.during();
      };
      await pool.map([2, 2, 2], work);
      expect(pool.stats().finished).toBe(21);
      expect(meter.max).toBe(size);
    },
  );

  test("lends its slot to them and never to the backlog", async () => {
    const pool = testPool({ size: 1 });
    const order = [];
    pool.perform(async () => {
      await pool.asyncPerform(() => order.push("child"), { delay: 5 });
      order.push("parent");
    });
    await pool.asyncPerform(() => order.push("backlog"), { priority: 9 });
    expect(order).toEqual(["child", "parent", "backlog"]);
  });

  test("lends it to a grandchild whose own parent has ended", async () => {
    const pool = testPool({ size: 1 });
    const parent = pool.asyncPerform(async () => {
      const [grandchild] = await pool.asyncPerform(() => [pool.asyncPerform(() => 1)]);
      return grandchild;
    });
    expect(await parent).toBe(1);
  });

  test("continues after a race, and can cancel the loser", async () => {
    const pool = testPool({ size: 1 });
    const parent = pool.asyncPerform(async () => {
      const loser = ({ signal }) => untilAborted(signal);
      const jobs = [() => "won", loser].map((handler) => pool.asyncPerform(handler));
      const winner = await Promise.race(jobs);
      jobs[1].cancel();
      return [winner, await pool.asyncPerform(() => "next")];
    });
    expect(await parent).toEqual(["won", "next"]);
  });

  test("hears of a timeout while its slot is lent, and the child then keeps the slot", async () => {
    const pool = testPool({ size: 1 });
    const slow = gate();
    const wait = () => pool.asyncPerform(() => slow.opened).await({ timeout: 5 });
    const parent = pool.asyncPerform(() => wait().catch(codeOf));
    const next = pool.asyncPerform(() => "next");
    expect(await parent).toBe("AWAIT_TIMEOUT");
    await settle();
    expect(next.state).toBe("waiting");
    slow.open();
    expect(await next).toBe("next");
  });
});

describe("across pools", () => {
  test("a chain may pass through another pool and back", async () => {
    const [a, b] = [testPool({ size: 1 }), testPool({ size: 1 })];
    const chain = (item) => b.asyncPerform(() => a.asyncPerform(() => item));
    expect(await a.map([1, 2, 3], chain)).toEqual([1, 2, 3]);
  });

  test.each([2, 3])("%d full pools may each wait for children in the next", async (count) => {
    const pools = range(count).map(() => ({ pool: testPool({ size: 2 }), meter: gauge() }));
    const run = ({ pool }, index) => {
      const next = pools[(index + 1) % count];
      return pool.map(range(6), () => next.pool.asyncPerform(() => next.meter.during()));
    };
    await Promise.all(pools.map(run));
    expect(Math.max(...pools.map(({ meter }) => meter.max))).toBeLessThanOrEqual(2);
  });

  test("a pool that merely waits does not start more than its size", async () => {
    const [outer, inner] = [testPool({ size: 5 }), testPool({ size: 1 })];
    const reply = createJob();
    const all = outer.map(range(5), () => inner.asyncPerform(() => reply));
    await settle();
    expect(inner.stats()).toMatchObject({ running: 1, waiting: 4 });
    reply.finish(1);
    await all;
  });
});

describe("with keys", () => {
  const key = "k";

  test("a child completes though a job of the backlog is ahead of it for its key", async () => {
    const pool = testPool({ size: 1 });
    const order = [];
    const parent = pool.asyncPerform(() => pool.asyncPerform(() => order.push("child"), { key }));
    pool.perform(() => order.push("unrelated"));
    pool.perform(() => order.push("ahead"), { key });
    await parent;
    await pool.idle();
    expect(order).toEqual(["ahead", "child", "unrelated"]);
  });

  test("a cycle through another pool's key completes, though that pool has free slots", async () => {
    const [a, b] = [testPool({ size: 1 }), testPool()];
    const holder = b.asyncPerform(() => a.asyncPerform(() => 1), { key });
    const viaKey = () => settle().then(() => b.asyncPerform(() => 2, { key }));
    const other = a.asyncPerform(() => b.asyncPerform(viaKey));
    expect(await awaitMany([holder, other])).toEqual([1, 2]);
  });

  test.each([
    ["a child", (pool) => pool.asyncPerform(() => {}, { key })],
    ["a delayed child", (pool) => pool.asyncPerform(() => {}, { key, delay: 5 })],
    ["a grandchild", (pool) => pool.asyncPerform(() => pool.asyncPerform(() => {}, { key }))],
    ["a batch", (pool) => awaitMany(pool.asyncPerformMany([1], () => {}, { key }))],
    ["a map", (pool) => pool.map([1], () => {}, { key })],
  ])("awaiting %s that an ancestor's key blocks rejects with DEADLOCK", async (_, wait) => {
    const pool = testPool();
    await expect(pool.asyncPerform(() => wait(pool), { key })).rejects.toEqual(coded("DEADLOCK"));
  });

  test("of two jobs that each wait for the other's key, one is refused", async () => {
    const pool = testPool();
    const cross = (own) => pool.asyncPerform(() => "done", { key: 1 - own }).catch(codeOf);
    expect(await pool.map([0, 1], cross, { key: (own) => own })).toEqual(["done", "DEADLOCK"]);
  });

  test("there is no deadlock while another holder can make way", async () => {
    const pool = testPool({ keyConcurrency: 2 });
    const release = occupy(pool, { key });
    const parent = pool.asyncPerform(() => pool.asyncPerform(() => 1, { key }), { key });
    await settle();
    release();
    expect(await parent).toBe(1);
  });

  test("a job that was left to run alone may wait for its maker's key", async () => {
    const pool = testPool();
    const result = createJob();
    const follower = async () => result.finish(await pool.asyncPerform(() => 1, { key }));
    pool.perform(() => settle(pool.perform(follower)), { key });
    expect(await result).toBe(1);
  });
});

describe("with maxWaiting", () => {
  test.each([0, 5])(
    "a job waiting for room lends its slot to jobs delayed %d ms",
    async (delay) => {
      const pool = testPool({ size: 1, maxWaiting: 1 });
      await pool.asyncPerform(async () => {
        for (const _ of range(3)) {
          await pool.room();
          pool.perform(() => {}, { delay });
        }
      });
      await pool.idle();
      expect(pool.stats().finished).toBe(4);
    },
  );

  test("waiting for room that only the waiters could make rejects with DEADLOCK", async () => {
    const pool = testPool({ size: 2, maxWaiting: 1 });
    const filled = gate();
    const child = () => filled.opened.then(() => pool.room());
    const parent = pool.asyncPerform(() => pool.asyncPerform(child));
    await settle();
    pool.perform(() => {});
    filled.open();
    await expect(parent.await()).rejects.toEqual(coded("DEADLOCK"));
  });

  test("a map inside a job completes though the backlog is full", async () => {
    const pool = testPool({ size: 1, maxWaiting: 1 });
    const parent = pool.asyncPerform(() => pool.map([1, 2], (item) => item));
    pool.perform(() => {});
    expect(await parent).toEqual([1, 2]);
  });
});

test("a job cannot wait for its own pool to be idle", async () => {
  const pool = testPool();
  await expect(pool.asyncPerform(() => pool.idle())).rejects.toEqual(coded("DEADLOCK"));
});

describe("a child that is followed and not awaited", () => {
  test.each([
    ["catch", (job) => job.catch(() => {})],
    ["finally", (job) => job.finally(() => {})],
    ["then and catch", (job) => job.then(() => {}).catch(() => {})],
  ])("with %s borrows no slot", async (_, follow) => {
    const [pool, meter] = [testPool({ size: 1 }), gauge()];
    const crawl = (depth) => () => {
      if (depth > 0) follow(pool.asyncPerform(crawl(depth - 1)));
      return meter.during();
    };
    pool.perform(crawl(10));
    await pool.idle();
    expect(meter.max).toBe(1);
  });

  test("may have its parent's key, in a pool and in a stage", async () => {
    const [pool, errors, ran] = [testPool(), [], []];
    const log = (error) => errors.push(error);
    await pool.asyncPerform(
      () => void pool.asyncPerform(() => ran.push("job"), { key: 1 }).catch(log),
      { key: 1 },
    );
    const line = pipeline().stage(
      "keyed",
      (item) => void (item ? ran.push("item") : line.push(1).catch(log)),
      { key: 1 },
    );
    await line.push(0);
    await Promise.all([pool.stop(), line.stop()]);
    expect({ errors, ran }).toEqual({ errors: [], ran: ["job", "item"] });
  });

  test("borrows the slot, or gets DEADLOCK, once the chain is awaited", async () => {
    const pool = testPool({ size: 1 });
    const chained = (options) =>
      pool
        .asyncPerform(() => "ran", options)
        .finally(() => {})
        .catch(({ code }) => code);
    const parent = async () => [await chained({}), await chained({ key: 1 })];
    expect(await pool.asyncPerform(parent, { key: 1 })).toEqual(["ran", "DEADLOCK"]);
  });
});

import { join } from "node:path";
import { sqliteStore } from "jobwarden/sqlite";
import { expect, test } from "vitest";
import { newHeartbeat, Probe } from "../../../src/testing/conformance/probe.js";
import { tempFolder } from "../../support/index.js";
import { openQueue } from "../../support/queue.js";
import { connect, drivers } from "./drivers.js";
import { recordPlans } from "./record-plans.js";

const GROWING_TABLE = /^SCAN (job|note|jobwarden_(jobs|notes|steps|errors))$/;

test.for(drivers)(
  "with $name, a worker undoes what ANALYZE of a small queue does to the plans of every connection",
  async (driver) => {
    const path = join(tempFolder(), "app.db");
    const db = driver.connect(path);
    db.exec("CREATE TABLE orders (id INTEGER PRIMARY KEY); INSERT INTO orders VALUES (1)");
    const listPlans = recordPlans(db, /jobwarden_[a-z]/);
    const listScans = (connection?) =>
      listPlans(connection).filter((step) => GROWING_TABLE.test(step));
    const queue = await openQueue(sqliteStore({ connection: db }), { echo: (input) => input });
    await queue.enqueue("echo", 1, { notes: { a: 1 } });
    await queue.drain();
    expect(listScans()).toEqual([]);

    db.exec("ANALYZE");
    const other = driver.connect(path);
    const listAnalyzed = () => other.prepare("SELECT DISTINCT tbl FROM sqlite_stat1").all();
    for (const connection of [undefined, other])
      expect(listScans(connection)).toContain("SCAN jobwarden_jobs");

    await queue.drain();
    expect(listAnalyzed()).toEqual([{ tbl: "orders" }]);
    expect([listScans(), listScans(other)]).toEqual([[], []]);
  },
);

test("a busy worker deletes the statistics without waiting for its next heartbeat", async () => {
  const db = connect(":memory:");
  const clock = { now: 1_000_000 };
  const store = await sqliteStore({ connection: db, now: () => clock.now });
  const probe = new Probe(store, clock);
  const countStatistics = () => db.prepare("SELECT count(*) AS n FROM sqlite_stat1").get().n;
  await store.heartbeat(newHeartbeat("w"));
  const [first, second] = await probe.addMany(2);
  await probe.run(first);
  db.exec("ANALYZE");
  expect(countStatistics()).toBeGreaterThan(0);
  probe.pass(100);
  await probe.run(second);
  expect(countStatistics()).toBe(0);
});

// Jobs that each insert one row into a PostgreSQL table, one at a time or in batches.
import assert from "node:assert/strict";
import pg from "pg";
import { createQueue } from "../../dist/queue/index.js";
import { perSecond, range } from "./measure.js";

const ROWS = 20_000;
const BATCH_SIZE = 500;

const toRow = (id) => ({ id, name: `event ${id}` });

/** Creates the table. `time(work)` gives the rows a second, and `full` resolves when all have been inserted. */
async function createTable(url) {
  const db = new pg.Pool({ connectionString: url, max: 10 });
  await db.query("CREATE TABLE events (id integer PRIMARY KEY, name text NOT NULL)");
  let inserted = 0;
  let onFull;
  const full = new Promise((resolve) => {
    onFull = resolve;
  });
  async function insert(text, values) {
    const { rowCount } = await db.query({ name: "insert", text, values });
    inserted += rowCount;
    if (inserted === ROWS) onFull();
  }
  async function check() {
    const { rows } = await db.query("SELECT count(*) FROM events WHERE name = 'event ' || id");
    assert.equal(Number(rows[0].count), ROWS);
  }
  return {
    full,
    insertOne: ({ id, name }) => insert("INSERT INTO events VALUES ($1, $2)", [id, name]),
    insertMany: (rows) =>
      insert("INSERT INTO events SELECT * FROM unnest($1::integer[], $2::text[])", [
        rows.map(({ id }) => id),
        rows.map(({ name }) => name),
      ]),
    time: (work) => perSecond(ROWS, work, check),
  };
}

/** Rows a second, from a worker's start until it has recorded every job. */
export async function insertWithQueue(url, { isBatched }) {
  const { full, insertOne, insertMany, time } = await createTable(url);
  const save = isBatched ? { runMany: insertMany, batchSize: BATCH_SIZE } : insertOne;
  const queue = await createQueue({ store: url, tasks: { save } });
  await queue.enqueueMany("save", range(ROWS).map(toRow));
  const rate = await time(async () => {
    const worker = await queue.work({ concurrency: isBatched ? 4 : 50 });
    await full;
    await worker.stop();
  });
  assert.equal((await queue.stats()).finished, ROWS);
  return rate;
}

/** The same with pg-boss, in four loops of `fetch` and `complete`. */
export async function insertWithBoss(url, boss) {
  const { insertMany, time } = await createTable(url);
  await boss.insert(range(ROWS).map((id) => ({ name: "echo", data: toRow(id) })));
  async function loop() {
    for (;;) {
      const jobs = await boss.fetch("echo", { batchSize: BATCH_SIZE });
      if (jobs.length === 0) return;
      await insertMany(jobs.map(({ data }) => data));
      await boss.complete(
        "echo",
        jobs.map(({ id }) => id),
      );
    }
  }
  return time(() => Promise.all(range(4).map(loop)));
}

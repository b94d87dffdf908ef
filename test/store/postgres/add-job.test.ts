import { createQueue } from "jobwarden/queue";
import { describe, expect, onTestFinished, test } from "vitest";
import { connect, isSkipped, newUrl, schemaOf } from "./support.js";

async function open(options) {
  const url = newUrl();
  const schema = schemaOf(url);
  const tasks = {
    echo: (input) => input,
    fail: { backoff: 0, run: () => Promise.reject(new Error("no")) },
  };
  const queue = await createQueue({ store: url, tasks, ...options });
  onTestFinished(() => queue.close());
  const client = await connect(url);
  const addJob = async (args, ...values) =>
    (await client.query(`SELECT ${schema}.add_job(${args}) AS id`, values)).rows[0].id;
  return { queue, client, schema, addJob };
}

describe.skipIf(isSkipped)("add_job", () => {
  test("in a trigger adds a job for each committed row, and wakes a worker", async () => {
    const { queue, client, schema } = await open({ pollInterval: "1h" });
    const results = [];
    queue.on("finished", ({ value }) => results.push(value));
    await queue.work();
    await client.query(`
      CREATE TABLE ${schema}.users (name text);
      CREATE FUNCTION ${schema}.welcome() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN PERFORM ${schema}.add_job('echo', to_jsonb(NEW)); RETURN NULL; END $$;
      CREATE TRIGGER welcome AFTER INSERT ON ${schema}.users FOR EACH ROW EXECUTE FUNCTION ${schema}.welcome()`);
    await client.query(`BEGIN; INSERT INTO ${schema}.users VALUES ('rolled back'); ROLLBACK`);
    await client.query(`INSERT INTO ${schema}.users VALUES ('it''s'), (NULL)`);
    await expect.poll(() => results).toEqual([{ name: "it's" }, { name: null }]);
    expect((await client.query("SHOW search_path")).rows[0].search_path).not.toContain(schema);
  });

  test("stores what enqueue stores for the same options", async () => {
    const { queue, addJob } = await open();
    const key = 'a "key"\\\t\u0001\u007f é 😀';
    const at = new Date("2099-01-01T00:00:00.123Z");
    const id = await addJob(
      "'echo', $1, queue => 'mail', priority => -2.5, run_at => $2, attempts => 3, key => $3, key_concurrency => 2, unique_key => $3",
      '{"a": [null]}',
      at,
      key,
    );
    const { id: _, created, time, ...fromSql } = await (await queue.job(id)).info();
    const options = {
      queue: "mail",
      priority: -2.5,
      at,
      attempts: 3,
      key,
      keyConcurrency: 2,
      unique: key,
    };
    expect((await queue.enqueue("echo", { a: [null] }, options)).id).toBe(id);
    await queue.removeMany({});
    const job = await queue.enqueue("echo", { a: [null] }, options);
    expect(await job.info()).toMatchObject(fromSql);
    expect(await addJob("'echo', unique_key => $1", key)).toBe(job.id);
    const lasting = await addJob("'echo', unique_key => 'hook', unique_for => '1 hour'");
    await queue.removeMany({ ids: [lasting] });
    expect(await addJob("'echo', unique_key => 'hook'")).toBe(lasting);
    expect((await queue.enqueue("echo", 1, { unique: "hook" })).id).toBe(lasting);
  });

  test("gives a missing input as undefined, a JSON null as null, and the attempts that it was given", async () => {
    const { queue, addJob } = await open();
    queue.on("failed", () => {});
    const ids = [await addJob("'echo'"), await addJob("'echo', 'null', key => 'k'")];
    await addJob("'fail', attempts => 3");
    expect(await queue.drain()).toEqual({ finished: 2, failed: 1, retried: 2 });
    expect(await Promise.all(ids.map(async (id) => (await queue.job(id)).await()))).toEqual([
      undefined,
      null,
    ]);
  });

  test.each([
    ["NULL", "task"],
    ["''", "task"],
    ["E'a\\tb'", "task"],
    ["'echo', queue => NULL", "queue"],
    ["'echo', priority => 'NaN'", "priority"],
    ["'echo', priority => NULL", "priority"],
    ["'echo', run_at => 'infinity'", "run_at"],
    ["'echo', attempts => 0", "attempts"],
    ["'echo', key => repeat('x', 1025)", "key"],
    ["'echo', key => 'k', key_concurrency => 0", "key_concurrency"],
    ["'echo', unique_for => '1 hour'", "unique_for"],
    ["'echo', unique_key => repeat('x', 1025)", "unique_key"],
    ["'echo', to_jsonb(repeat('x', 17000000))", "input"],
  ])("refuses (%s), and names the argument", async (args, name) => {
    const { queue, addJob } = await open();
    await expect(addJob(args)).rejects.toMatchObject({
      code: "22023",
      message: expect.stringContaining(`add_job: ${name} must be`),
    });
    expect((await queue.jobs()).total).toBe(0);
  });
});

import { join } from "node:path";
import { createQueue } from "jobwarden/queue";
import pg from "pg";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { connect, isSkipped, newUrl } from "../store/postgres/support.js";
import { AWKWARD, copyFixture, run, tool } from "./support.js";

const url = process.env.JOBWARDEN_TEST_POSTGRES_URL;
let prismaFolder;
const cleanUps = [];

// Each opens its library and gives:
//   main      the object that is not a transaction;
//   transact  runs a function in a transaction, and passes it the object to give to enqueue;
//   write     runs SQL in that transaction, as the application would.
const LIBRARIES = {
  async "Drizzle on pg"() {
    const db = (await import("drizzle-orm/node-postgres")).drizzle(url);
    return {
      main: db,
      transact: (work) => db.transaction(work),
      write: (tx, sql) => tx.execute(sql),
      close: () => db.$client.end(),
    };
  },
  async "Drizzle on postgres.js"() {
    const db = (await import("drizzle-orm/postgres-js")).drizzle(url);
    return {
      main: db,
      transact: (work) => db.transaction(work),
      write: (tx, sql) => tx.execute(sql),
      close: () => db.$client.end(),
    };
  },
  async Kysely() {
    const { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, PostgresDialect, sql } = await import(
      "kysely"
    );
    const dialect = new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) });
    const db = new Kysely({
      dialect,
      plugins: [new ParseJSONResultsPlugin(), new CamelCasePlugin()],
    });
    return {
      main: db,
      transact: (work) => db.transaction().execute(work),
      write: (trx, text) => sql.raw(text).execute(trx),
      close: () => db.destroy(),
    };
  },
  async Knex() {
    const knex = (await import("knex")).default({ client: "pg", connection: url });
    return {
      main: knex,
      transact: (work) => knex.transaction(work),
      write: (trx, sql) => trx.raw(sql),
      close: () => knex.destroy(),
    };
  },
  async Sequelize() {
    const sequelize = new (await import("sequelize")).Sequelize(url, { logging: false });
    return {
      main: sequelize,
      transact: (work) => sequelize.transaction(work),
      write: (transaction, sql) => sequelize.query(sql, { transaction }),
      close: () => sequelize.close(),
    };
  },
  async "TypeORM's manager"() {
    const source = await new (await import("typeorm")).DataSource({
      type: "postgres",
      url,
    }).initialize();
    return {
      main: source.manager,
      transact: (work) => source.transaction(work),
      write: (manager, sql) => manager.query(sql),
      close: () => source.destroy(),
    };
  },
  async "TypeORM's query runner"() {
    const source = await new (await import("typeorm")).DataSource({
      type: "postgres",
      url,
    }).initialize();
    return {
      main: source,
      transact: (work) => source.transaction(({ queryRunner }) => work(queryRunner)),
      write: (runner, sql) => runner.query(sql),
      close: () => source.destroy(),
    };
  },
  async "postgres.js"() {
    const { default: postgres } = await import("postgres");
    const sql = postgres(url, { transform: postgres.camel });
    return {
      main: sql,
      transact: (work) => sql.begin(work),
      write: (tx, text) => tx.unsafe(text),
      close: () => sql.end(),
    };
  },
  async Prisma() {
    const { PrismaPg } = await import("@prisma/adapter-pg");
    const { PrismaClient } = await import(join(prismaFolder, "client/client.ts"));
    const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) });
    return {
      main: prisma,
      transact: (work) => prisma.$transaction(work, { maxWait: 20_000, timeout: 20_000 }),
      write: (tx, sql) => tx.$executeRawUnsafe(sql),
      close: () => prisma.$disconnect(),
    };
  },
};

async function openQueue() {
  const store = newUrl();
  const queue = await createQueue({ store, pollInterval: "1h", tasks: { echo: (input) => input } });
  onTestFinished(() => queue.close());
  const client = await connect(store);
  const schema = new URL(store).searchParams.get("schema");
  await client.query(`CREATE TABLE ${schema}.users (name text)`);
  const countUsers = async () => (await client.query(`TABLE ${schema}.users`)).rowCount;
  return {
    store,
    queue,
    client,
    schema,
    countUsers,
    addUser: `INSERT INTO ${schema}.users VALUES ('new')`,
  };
}

describe.skipIf(isSkipped)("on PostgreSQL", () => {
  beforeAll(async () => {
    prismaFolder = copyFixture("prisma", (cleanUp) => cleanUps.push(cleanUp));
    // Generating a client does not use the schema engine, which Prisma would otherwise download.
    const env = { PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
    const { code, output } = await run(prismaFolder, [tool("prisma"), "generate"], env);
    if (code !== 0) throw new Error(output);
  });
  afterAll(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
  });

  describe.each(Object.keys(LIBRARIES))("a transaction of %s", (name) => {
    let library;
    beforeAll(async () => {
      library = await LIBRARIES[name]();
      return library.close;
    });

    test("stores its jobs at the commit, whatever is in them, and wakes a worker", async () => {
      const { store, queue, countUsers, addUser } = await openQueue();
      await using worker = await createQueue({
        store,
        pollInterval: "1h",
        tasks: { echo: (input) => input },
      });
      await worker.work();
      let jobs;
      await library.transact(async (transaction) => {
        await library.write(transaction, addUser);
        const options = {
          transaction,
          unique: (text) => text,
          key: (text) => text,
          notes: { AWKWARD },
        };
        jobs = await queue.enqueueMany("echo", AWKWARD, options);
        expect((await queue.stats()).waiting).toBe(0);
      });
      expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(AWKWARD);
      expect(await jobs[1].info()).toMatchObject({ key: AWKWARD[1], notes: { AWKWARD } });
      expect(await countUsers()).toBe(1);
    });

    test("takes its jobs with it when it rolls back", async () => {
      const { queue, countUsers, addUser } = await openQueue();
      const rolledBack = library.transact(async (transaction) => {
        await library.write(transaction, addUser);
        await queue.enqueue("echo", 1, { transaction });
        throw new Error("changed my mind");
      });
      await expect(rolledBack).rejects.toThrow("changed my mind");
      expect([(await queue.jobs()).total, await countUsers()]).toEqual([0, 0]);
    });

    test("lets a handler enqueue, through queue.enqueue", async () => {
      const parent = (input) =>
        library.transact(async (transaction) => {
          await queue.enqueue("echo", input, { transaction });
          if (input === "roll back") throw new Error("changed my mind");
        });
      await using queue = await createQueue({
        store: newUrl(),
        tasks: { parent: { attempts: 1, run: parent }, echo: (input) => input },
      });
      await queue.enqueueMany("parent", ["commit", "roll back"]);
      await queue.drain();
      const { jobs } = await queue.jobs();
      expect(jobs.filter(({ task }) => task === "echo")).toMatchObject([{ input: "commit" }]);
    });

    test("gives the server's error, without the job's input", async () => {
      const { queue } = await openQueue();
      const error = await library
        .transact(async (transaction) => {
          await library.write(transaction, "SET TRANSACTION READ ONLY");
          await queue.enqueue("echo", "secret", { transaction });
        })
        .catch((thrown) => thrown);
      expect(error).toMatchObject({
        name: "JobwardenError",
        code: "UNAVAILABLE",
        cause: { code: "25006" },
      });
      expect(error.message).toContain("read-only transaction");
      expect(error.message).not.toMatch(/secret|base64/);
    });

    test("is told apart from the library's main object, which is refused", async () => {
      const { queue } = await openQueue();
      await expect(queue.enqueue("echo", 1, { transaction: library.main })).rejects.toMatchObject({
        code: "INVALID",
        message: expect.stringMatching(/transaction must be the .* is not a transaction/),
      });
      expect((await queue.jobs()).total).toBe(0);
    });
  });

  test.each(["pascal", "kebab"])(
    "postgres.js may rename columns with postgres.%s",
    async (name) => {
      const { queue } = await openQueue();
      const { default: postgres } = await import("postgres");
      const sql = postgres(url, { transform: postgres[name] });
      onTestFinished(() => sql.end());
      const input = { first_name: "Ada" };
      const job = await sql.begin((transaction) => queue.enqueue("echo", input, { transaction }));
      expect((await job.info()).input).toEqual(input);
    },
  );

  test("a pg client that has begun no transaction stores the job at once", async () => {
    const { queue, client } = await openQueue();
    await queue.enqueue("echo", 1, { transaction: client });
    expect((await queue.jobs()).total).toBe(1);
  });

  test("any other library needs only a query method", async () => {
    const { queue, client } = await openQueue();
    const transaction = { query: (text, values) => client.query(text, values) };
    for (const ending of ["ROLLBACK", "COMMIT"]) {
      await client.query("BEGIN");
      await queue.enqueue("echo", ending, { transaction });
      await client.query(ending);
    }
    expect((await queue.jobs()).jobs).toMatchObject([{ input: "COMMIT" }]);
  });

  test("an object of no known kind gets an error that says what to pass", async () => {
    const { queue } = await openQueue();
    await expect(queue.enqueue("echo", 1, { transaction: { password: "secret" } })).rejects.toThrow(
      /must be the pg client .* Prisma, Kysely, Drizzle.* query\(text, values\) .* \{ rows \}$/,
    );
  });

  test("a transaction that has ended stores nothing", async () => {
    const { queue } = await openQueue();
    const { main: knex, close } = await LIBRARIES.Knex();
    onTestFinished(close);
    const transaction = await knex.transaction();
    await transaction.commit();
    await expect(queue.enqueue("echo", 1, { transaction })).rejects.toMatchObject({
      code: "STORE",
    });
    expect((await queue.jobs()).total).toBe(0);
  });
});

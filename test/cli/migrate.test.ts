import { existsSync, readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { createQueue } from "jobwarden/queue";
import { sqliteStore } from "jobwarden/sqlite";
import { describe, expect, onTestFinished, test } from "vitest";
import { readPage } from "../docs/page.js";
import { media } from "../releases/media.js";
import { SAMPLE_NAME } from "../releases/sample.js";
import {
  cannotStartServers,
  connect,
  isSkipped,
  newUrl,
  ownServer,
  schemaOf,
} from "../store/postgres/support.js";
import { isRedisInstalled, startRedis } from "../support/servers/redis.js";
import { project } from "./support.js";

const sample = (name) =>
  gunzipSync(readFileSync(new URL(`../releases/v1/${name}.gz`, import.meta.url)));
const openWithoutMigrating = (store) =>
  createQueue({ store, migrate: false, tasks: { echo: (n) => n } });

/** Each gives the URL of a place for a store, and a function that puts the sample of version 1 there. */
const PLACES = {
  async SQLite({ folder, store }) {
    return { store, restore: () => media["sqlite.db"].restore(folder, sample("sqlite.db")) };
  },
  async PostgreSQL() {
    const store = newUrl();
    const sql = String(sample("postgres.sql")).replaceAll(SAMPLE_NAME, schemaOf(store));
    return { store, restore: async () => (await connect(store)).query(sql) };
  },
  async Redis() {
    const { url, stop } = await startRedis();
    onTestFinished(stop);
    return {
      store: `${url}?prefix=${SAMPLE_NAME}`,
      restore: () => media["redis.json"].restore(url, sample("redis.json")),
    };
  },
};
const available = [
  "SQLite",
  ...(isSkipped ? [] : ["PostgreSQL"]),
  ...(isRedisInstalled ? ["Redis"] : []),
];

describe.each(available)("with migrate: false, %s", (name) => {
  test.each(["created", "migrated"])(
    "refuses a store until the command has %s it",
    async (verb) => {
      const cli = project();
      const { store, restore } = await PLACES[name](cli);
      if (verb === "migrated") await restore();
      for (const _ of ["first", "again, since the first changed nothing"]) {
        await expect(openWithoutMigrating(store)).rejects.toMatchObject({
          code: "STORE",
          message: expect.stringMatching(`has not been ${verb}.*"jobwarden migrate"`),
        });
      }
      const withParameter = `${store}${store.includes("?") ? "&" : "?"}migrate=false`;
      await expect(createQueue({ store: withParameter })).rejects.toThrow("migrate is false");

      for (const _ of ["first", "again"]) {
        const ran = await cli.run(["migrate", "--store", withParameter]);
        expect(ran).toMatchObject({ code: 0, stdout: expect.stringContaining("is up to date") });
      }
      await using queue = await openWithoutMigrating(store);
      expect((await queue.jobs()).total > 0).toBe(verb === "migrated");
      expect(await queue.run((await queue.enqueue("echo", 1)).id)).toEqual({
        status: "finished",
        value: 1,
      });
    },
  );
});

test("a worker whose module has migrate: false creates nothing, and migrate overrides that", async () => {
  const module =
    "export const tasks = { echo() {} }; export const queueOptions = { migrate: false };";
  const { run, path } = project({ "tasks.mjs": module });
  const refused = await run(["worker", "--tasks", path("tasks.mjs")]);
  expect(refused).toMatchObject({ code: 5, stderr: expect.stringContaining("jobwarden migrate") });
  expect(existsSync(path("jobs.db"))).toBe(false);
  expect((await run(["migrate", "--tasks", path("tasks.mjs")])).code).toBe(0);
  expect(existsSync(path("jobs.db"))).toBe(true);
});

test("migrate: false is refused beside a store that is already open, where it would come too late", async () => {
  await using store = await sqliteStore({ path: ":temp:" });
  await expect(createQueue({ store, migrate: false })).rejects.toMatchObject({ code: "INVALID" });
});

test("--sql connects to nothing, and is only for PostgreSQL", async () => {
  const { run } = project();
  const printed = await run(
    "migrate --sql --store postgres://user:secret@127.0.0.1:1/app?schema=mail",
  );
  expect(printed).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('CREATE SCHEMA "mail"'),
  });
  expect(printed.stdout).not.toContain("secret");
  expect(await run("migrate --sql")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("for PostgreSQL"),
  });
});

describe.skipIf(isSkipped)("the SQL that --sql prints", () => {
  test.each(["nothing", "version 1"])(
    "brings %s up to date, and leaves the transaction's settings alone",
    async (from) => {
      const { store, restore } = await PLACES.PostgreSQL();
      if (from === "version 1") await restore();
      const { stdout: sql } = await project().run(["migrate", "--sql", "--store", store]);
      const client = await connect(store);
      await client.query(`BEGIN; SET LOCAL search_path = public; ${sql}; ${sql}`);
      expect((await client.query("SHOW search_path")).rows).toEqual([{ search_path: "public" }]);
      await client.query("COMMIT");
      await using queue = await openWithoutMigrating(store);
      expect((await queue.jobs()).total > 0).toBe(from === "version 1");
    },
  );

  test("refuses a schema that has other tables", async () => {
    const store = newUrl();
    const client = await connect(store);
    await client.query(`CREATE SCHEMA ${schemaOf(store)} CREATE TABLE users ()`);
    const { stdout: sql } = await project().run(["migrate", "--sql", "--store", store]);
    await expect(client.query(sql)).rejects.toThrow("tables of another program");
  });
});

test.skipIf(cannotStartServers)(
  "a role with only the documented grants runs the whole queue",
  async () => {
    const { url } = await ownServer();
    const admin = await connect(url);
    await admin.query("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC");
    expect((await project().run(["migrate", "--store", url])).code).toBe(0);
    const sqlInDocs = [
      ...readPage("docs/operating/postgres.md").matchAll(/^```sql\n(.*?)^```/gms),
    ].map(([, sql]) => sql);
    await admin.query(
      "CREATE ROLE app LOGIN; CREATE TABLE users (email text); GRANT INSERT ON users TO app",
    );
    for (const sql of sqlInDocs) await admin.query(sql);

    await admin.query("CREATE ROLE importer LOGIN; GRANT INSERT ON users TO importer");
    const importer = await connect(url.replace("postgres@", "importer@"));
    await expect(importer.query("INSERT INTO users VALUES ('old@example.com')")).rejects.toThrow(
      "permission denied for schema jobwarden",
    );

    const store = url.replace("postgres@", "app@");
    const client = await connect(store);
    await expect(client.query("CREATE TABLE jobwarden.other ()")).rejects.toThrow(
      "permission denied",
    );
    const errors = [];
    await using queue = await createQueue({
      store,
      migrate: false,
      retention: { finished: 0 },
      onError: (error) => errors.push(error),
      tasks: {
        welcome: { run: ({ email }) => email, rate: { limit: 99, per: "1s" } },
        report: async (_, ctx) =>
          (
            await ctx.enqueue("child", "welcome", { email: "a" }, { key: "k", unique: "u" })
          ).await(),
      },
    });
    await client.query("INSERT INTO users VALUES ('new@example.com')");
    await queue.schedule("nightly", { cron: "@daily", task: "report" });
    await queue.enqueue("report");
    await (await queue.lock("lock", "1s")).release();
    expect(await queue.drain({ queues: ["default", "mail"] })).toMatchObject({
      finished: 3,
      failed: 0,
    });
    expect((await queue.repair()).pruned).toBeGreaterThan(0);
    await queue.reset("all");
    expect([(await queue.jobs()).total, errors]).toEqual([0, []]);
  },
);

import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import { toDriverUrl } from "../../../src/store/postgres/url.js";
import { newJob } from "../../../src/testing/conformance/probe.js";
import { range } from "../../support/index.js";
import {
  connect,
  failureOf,
  isRemote,
  isSkipped,
  newDatabase,
  newPool,
  newUrl,
  openProbe,
  openStore,
  schemaOf,
} from "./support.js";

const TEXT = JSON.stringify("5 € \\ can’t 😀");

/** Takes a job with text beyond Latin-1 from its enqueue to its result. */
async function expectToWork(p) {
  const id = await p.add({ input: TEXT, unique: TEXT, priority: 0.1 + 0.2 });
  const [job] = await p.claim();
  await p.finish(job, job.input);
  expect(await p.job(id)).toMatchObject({ result: TEXT, unique: TEXT, priority: 0.1 + 0.2 });
}

describe.skipIf(isSkipped)("a PostgreSQL store among an application's settings", () => {
  const encoded = (encoding) => newDatabase(`ENCODING '${encoding}' LOCALE 'C' TEMPLATE template0`);

  test("refuses a database that cannot hold every text, before it writes anything", async () => {
    const url = await encoded("LATIN1");
    expect(await failureOf({ url })).toMatchObject({
      code: "STORE",
      message: expect.stringContaining("the encoding UTF8, and this one has LATIN1"),
    });
    const { rows } = await (await connect(url)).query(
      "SELECT to_regnamespace('jobwarden') AS made",
    );
    expect(rows).toEqual([{ made: null }]);
  });

  test("works in a database that stores text as bytes", async () => {
    await expectToWork(await openProbe({ url: await encoded("SQL_ASCII") }));
  });

  test("opens again, and enqueues in a transaction, whatever type parsers are set", async () => {
    const url = newUrl();
    await openStore({ url });
    for (const type of ["INT4", "INT8", "TEXT", "JSON", "JSONB", "BOOL"]) {
      const oid = pg.types.builtins[type];
      const before = pg.types.getTypeParser(oid);
      onTestFinished(() => pg.types.setTypeParser(oid, before));
      pg.types.setTypeParser(oid, (text) => ({ text }));
    }
    const p = await openProbe({ url });
    expect(p.store.listen).toBeDefined();
    await expectToWork(p);
    const { ids } = await p.store.enqueueIn(await connect(url), { jobs: [newJob()] });
    await p.expect(ids, ["ready"]);
  });

  test("works with the defaults that a database can give its sessions", async () => {
    const url = await newDatabase();
    const settings = {
      search_path: "''",
      default_transaction_isolation: "serializable",
      statement_timeout: "'10s'",
      client_encoding: "LATIN1",
      DateStyle: "'SQL, DMY'",
      IntervalStyle: "sql_standard",
      TimeZone: "'Asia/Kathmandu'",
      extra_float_digits: -3,
      standard_conforming_strings: "off",
      array_nulls: "off",
      enable_nestloop: "off",
    };
    const admin = await connect(url);
    for (const [name, value] of Object.entries(settings)) {
      await admin.query(`ALTER DATABASE ${admin.database} SET ${name} = ${value}`);
    }
    await expectToWork(await openProbe({ url }));
    await expectToWork(await openProbe({ pool: newPool(url, { binary: true }) }));
  });

  test("refuses a connection whose client_encoding would garble text", async () => {
    const url = newUrl();
    const p = await openProbe({ url });
    const user = await connect(url);
    await user.query("SET client_encoding = LATIN1");
    await expect(
      p.store.enqueueIn(user, { jobs: [newJob({ input: TEXT })] }),
    ).rejects.toMatchObject({
      code: "STORE",
      message: expect.stringContaining("client_encoding LATIN1"),
    });
  });

  test("shares one listening connection with the other stores on its pool", async () => {
    const pool = newPool(newUrl(), { max: 2 });
    const probes = [];
    const hints = range(4).map(() => []);
    for (const received of hints) {
      const p = await openProbe({ pool, schema: schemaOf(newUrl()) });
      p.store.listen((hint) => received.push(hint));
      probes.push(p);
    }
    await expect.poll(() => hints.map(({ length }) => length)).toEqual([3, 3, 3, 3]);
    await probes[0].store.close();
    await probes[2].add();
    await expect.poll(() => hints.map(({ length }) => length)).toEqual([3, 3, 4, 3]);
    for (const p of probes) await p.store.close();
    await expect.poll(() => pool.totalCount - pool.idleCount).toBe(0);
  });
});

describe.skipIf(isSkipped)("the URL of a PostgreSQL store", () => {
  const PRISMA = "schema=public&connection_limit=5&pool_timeout=10&pgbouncer=true&socket_timeout=5";

  async function schemasWithJobs(url) {
    const sql = "SELECT schemaname FROM pg_tables WHERE tablename = 'jobs'";
    return (await (await connect(url)).query(sql)).rows.map(({ schemaname }) => schemaname);
  }

  test("may be Prisma's, and then leaves public to the application", async () => {
    const url = await newDatabase();
    await (await openProbe({ url: `${url}?${PRISMA}` })).add();
    await (await connect(url)).query("CREATE TABLE public.accounts ()");
    const again = await openStore({ url: `${url}?${PRISMA}`, create: false });
    expect(await again.stats()).toMatchObject({ enqueued: 1 });
    expect(await schemasWithJobs(url)).toEqual(["jobwarden"]);
  });

  test("still opens a store that is in public", async () => {
    const url = await newDatabase();
    await (await openProbe({ url, schema: "public" })).add();
    expect(await (await openStore({ url: `${url}?${PRISMA}` })).stats()).toMatchObject({
      enqueued: 1,
    });
    expect(await schemasWithJobs(url)).toEqual(["public"]);
  });

  test("fails for good if it names a certificate file that is not there", async () => {
    const error = await failureOf({ url: `${newUrl()}&sslrootcert=missing.pem` });
    expect(error).toMatchObject({ code: "STORE", message: expect.stringContaining("missing.pem") });
  });

  test.each([
    ["sslmode=verify-full&sslrootcert=system", "sslmode=verify-full"],
    ["sslrootcert=system", "sslmode=verify-full"],
    [
      "sslmode=require&sslaccept=accept_invalid_certs",
      "sslmode=no-verify&sslaccept=accept_invalid_certs",
    ],
    ["sslmode=require&options=-c%20a=b", "sslmode=require&options=-c%20a=b"],
  ])("gives pg %s as %s", (given, read) => {
    expect(toDriverUrl(`postgres://me@/db?${given}`)).toBe(`postgres://me@/db?${read}`);
  });

  test.skipIf(isRemote)("does without TLS only if its sslmode allows that", async () => {
    const withMode = (mode) => ({ url: `${newUrl()}&uselibpqcompat=true&sslmode=${mode}` });
    await expectToWork(await openProbe(withMode("prefer")));
    expect(await failureOf(withMode("require"))).toMatchObject({
      code: "STORE",
      message: expect.stringContaining("does not support SSL"),
    });
  });
});

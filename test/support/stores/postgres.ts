import { randomUUID } from "node:crypto";
import { postgresStore } from "jobwarden/postgres";
import pg from "pg";
import { onTestFinished, TestRunner } from "vitest";

const server = process.env.JOBWARDEN_TEST_POSTGRES_URL;

/**
 * PostgreSQL resolves a function by scanning all functions of that name, so each leftover schema
 * slows every later test.
 */
async function dropSchema(schema) {
  const client = new pg.Client({ connectionString: server, lock_timeout: 200 });
  await client.connect();
  // A process that the test has killed may still hold a lock.
  await client.query(`DROP SCHEMA IF EXISTS ${schema} CASCADE`).catch(() => {});
  await client.end();
}

/** Each store has a schema of its own, on the shared server unless another is given. */
function url(base = server) {
  const address = new URL(base);
  const schema = `test_${randomUUID().replaceAll("-", "")}`;
  address.searchParams.set("schema", schema);
  if (base === server && TestRunner.getCurrentTest()) onTestFinished(() => dropSchema(schema));
  return address.href;
}

export default server
  ? { name: "PostgreSQL", open: (options) => postgresStore({ ...options, url: url() }), url }
  : undefined;

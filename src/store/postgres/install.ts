// Checks the server, migrates the tables and installs the routines.
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { JobwardenError, sleep } from "../../base/index.js";
import { HOUR, KEPT_ERRORS, MAX_ANSWER_BYTES, STEP, TOKEN_LIFE } from "../index.js";
import { refuseNewerSchema } from "../open-errors.js";
import type { Connections } from "./connection/connections.js";
import { MAX_MESSAGE_BYTES, type PostgresClient, queryJson } from "./driver.js";
import type { Settings } from "./options.js";

/** The number of the last file in migrations/. */
export const VERSION = 2;

/**
 * Raise this in a release that changes routines/, so that an older release does not reinstall its
 * own routines. Older releases then call the new ones, so within a schema version the operations
 * keep their arguments and answers. Installing only creates and replaces routines: to rename one,
 * or change its parameters, a migration must drop it.
 */
const ROUTINES_REVISION = 1;

const MIN_SERVER_VERSION = 14;

/** The encodings of a database that can hold any text. SQL_ASCII stores the bytes that it is given. */
const ENCODINGS = ["UTF8", "SQL_ASCII"];

/** How long a migration may take, including the wait for another process's migration. */
const MIGRATION_TIMEOUT = 600_000;

/**
 * How a migration waits for a table that an open transaction is using. Every other call queues
 * behind the migration, so it gives up after `timeout` and tries again after `pause`. The timeout
 * is over a second because the server waits that long before it cancels an autovacuum.
 */
const TABLE_WAIT = { timeout: 2000, pause: 1000, tries: 20 };

/** The SQLSTATEs of a lock timeout and a deadlock. */
const LOCK_FAILURES = ["55P03", "40P01"];

interface Installed {
  version: number;
  revision: number;
  digest: string;
}

/** What a store needs to know of its server. */
export interface ServerInfo {
  /** Whether the connections go through a pooler, such as PgBouncer. */
  isPooled: boolean;
  mayNotify: boolean;
}

const read = (path: string) => readFileSync(new URL(path, import.meta.url), "utf8");

/** The SQL of all routines with the placeholders filled in, and its digest. */
function loadRoutines(schema: string): { sql: string; digest: string } {
  const files = readdirSync(new URL("routines/", import.meta.url), {
    encoding: "utf8",
    recursive: true,
  })
    .filter((path) => path.endsWith(".sql"))
    .sort();
  const values = {
    schema: `"${schema}"`,
    HOUR,
    KEPT_ERRORS,
    MAX_MESSAGE_BYTES,
    MAX_ID: Number.MAX_SAFE_INTEGER,
    MAX_ANSWER_BYTES,
    STEP,
    TOKEN_LIFE,
    VERSION,
  };
  const placeholders = new RegExp(`:(${Object.keys(values).join("|")})\\b`, "g");
  const sql = files
    .map((file) => read(`routines/${file}`))
    .join("\n")
    .replace(placeholders, (_, name: keyof typeof values) => String(values[name]));
  return { sql, digest: createHash("sha256").update(sql).digest("hex") };
}

/** What is in the schema. `relations` is null if there is no such schema. */
async function inspect(client: PostgresClient, schema: string) {
  const found = await queryJson<{ relations: number; ours: number } | null>(
    client,
    `SELECT json_build_object('relations', count(c.oid), 'ours', count(a.attname))::text AS answer
     FROM pg_namespace n
     LEFT JOIN pg_class c ON c.relnamespace = n.oid
     LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND c.relname = 'jobwarden' AND a.attname = 'version'
     WHERE n.nspname = $1 GROUP BY n.oid`,
    schema,
  );
  const sql = `SELECT json_build_object(
    'version', version, 'revision', routines_revision, 'digest', routines_digest)::text AS answer
    FROM "${schema}".jobwarden`;
  const installed = found?.ours ? await queryJson<Installed>(client, sql) : null;
  return { relations: found?.relations ?? null, installed };
}

/** Refuses a server that is too old, or a database that cannot hold every text. */
export async function checkServer(connections: Connections): Promise<ServerInfo> {
  type Facts = { version: number; encoding: string; pid: number; mayNotify: boolean };
  const sql = `SELECT json_build_object(
    'version', current_setting('server_version_num')::integer, 'encoding', current_setting('server_encoding'),
    'pid', pg_backend_pid(), 'mayNotify', has_function_privilege('pg_notify(text, text)', 'execute'))::text AS answer`;
  const { version, encoding, mayNotify, isPooled } = await connections.use(async (client) => {
    const facts = await queryJson<Facts>(client, sql);
    return { ...facts, isPooled: facts.pid !== client.processID };
  });
  const refusal = (problem: string) =>
    new JobwardenError("STORE", `${connections.label} needs ${problem}`);
  if (version < MIN_SERVER_VERSION * 10_000) {
    const found = Math.floor(version / 10_000);
    throw refusal(`PostgreSQL ${MIN_SERVER_VERSION} or later, and this server is ${found}`);
  }
  if (!ENCODINGS.includes(encoding)) {
    const remedy = "Make one with CREATE DATABASE name ENCODING 'UTF8' TEMPLATE template0";
    throw refusal(`a database with the encoding UTF8, and this one has ${encoding}. ${remedy}.`);
  }
  return { isPooled, mayNotify };
}

/** Whether a schema has a store in it, of any version. */
export async function hasStore(connections: Connections, schema: string): Promise<boolean> {
  return (await connections.use((client) => inspect(client, schema))).installed !== null;
}

/** Brings the schema up to date. If it already is, nothing is written and no lock is taken. */
export async function install(
  connections: Connections,
  { create, timeout, now }: Settings,
): Promise<void> {
  const { label, schema } = connections;
  const routines = loadRoutines(schema);

  function isCurrent({ installed, relations }: Awaited<ReturnType<typeof inspect>>): boolean {
    if (installed) {
      const { version, revision, digest } = installed;
      refuseNewerSchema(label, version, VERSION);
      return version === VERSION && (revision > ROUTINES_REVISION || digest === routines.digest);
    }
    if (!create) throw new JobwardenError("NOT_FOUND", `${label} has no jobwarden queue in it`);
    if (!relations) return false;
    const remedy = "Give the queue a schema of its own with ?schema=name";
    throw new JobwardenError("STORE", `${label} has another program's tables in it. ${remedy}.`);
  }

  /**
   * Migrates in one transaction, so a kill at any point leaves the old version intact. Returns
   * false if a table was in use.
   */
  async function migrate(client: PostgresClient): Promise<boolean> {
    await client.query(`BEGIN ISOLATION LEVEL READ COMMITTED;
      SET LOCAL statement_timeout = 0;
      SET LOCAL lock_timeout = 0;
      SET LOCAL idle_in_transaction_session_timeout = ${Math.max(timeout, 10_000)};
      SET LOCAL search_path = "${schema}", pg_temp;
      SET LOCAL check_function_bodies = off;
      SET LOCAL client_min_messages = warning;
      SET LOCAL jobwarden.test_time = '${now ? Math.floor(now()) : ""}';
      SELECT set_config(name, '0', true) FROM pg_settings WHERE name = 'transaction_timeout';
      SELECT pg_advisory_xact_lock(hashtextextended('jobwarden ${schema} install', 0));
      SET LOCAL lock_timeout = ${TABLE_WAIT.timeout}`);
    const found = await inspect(client, schema);
    try {
      if (!isCurrent(found)) {
        // Not IF NOT EXISTS, which needs the right to create a schema even if it does exist.
        if (found.relations === null) await client.query(`CREATE SCHEMA "${schema}"`);
        for (let next = (found.installed?.version ?? 0) + 1; next <= VERSION; next++) {
          await client.query(read(`migrations/${next}.sql`));
        }
        await client.query(routines.sql);
        await client.query(
          "UPDATE jobwarden SET version = $1, routines_revision = $2, routines_digest = $3",
          [VERSION, ROUTINES_REVISION, routines.digest],
        );
      }
    } catch (error) {
      if (!LOCK_FAILURES.includes(Object(error).code)) throw error;
      await client.query("ROLLBACK");
      return false;
    }
    await client.query("COMMIT");
    return true;
  }

  if (isCurrent(await connections.use((client) => inspect(client, schema)))) return;
  for (let tries = 0; tries < TABLE_WAIT.tries; tries++) {
    if (await connections.use(migrate, { timeout: Math.max(timeout, MIGRATION_TIMEOUT) })) return;
    await sleep(TABLE_WAIT.pause);
  }
  const problem = "cannot be migrated while another transaction is using its tables";
  throw new JobwardenError("UNAVAILABLE", `${label} ${problem}. End that one, and open it again.`);
}

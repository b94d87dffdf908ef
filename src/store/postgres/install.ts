// Checks the server, migrates the tables and installs the routines.
import { JobwardenError, sleep } from "../../base/index.js";
import { notMigratedError, refuseNewerSchema } from "../open-errors.js";
import type { Connections } from "./connection/connections.js";
import { type PostgresClient, queryJson } from "./driver.js";
import {
  buildMigrationScript,
  lockMigrations,
  ROUTINES_REVISION,
  VERSION,
} from "./migration-script.js";
import type { Settings } from "./options.js";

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
  { create, migrate: mayMigrate, timeout, now }: Settings,
): Promise<void> {
  const { label, schema } = connections;
  const script = buildMigrationScript(schema);

  function isCurrent({ installed, relations }: Awaited<ReturnType<typeof inspect>>): boolean {
    if (installed) {
      const { version, revision, digest } = installed;
      refuseNewerSchema(label, version, VERSION);
      return version === VERSION && (revision > ROUTINES_REVISION || digest === script.digest);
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
      SET LOCAL client_min_messages = warning;
      SET LOCAL jobwarden.test_time = '${now ? Math.floor(now()) : ""}';
      SELECT set_config(name, '0', true) FROM pg_settings WHERE name = 'transaction_timeout';
      SELECT ${lockMigrations(schema)};
      SET LOCAL lock_timeout = ${TABLE_WAIT.timeout}`);
    const found = await inspect(client, schema);
    try {
      if (!isCurrent(found)) await client.query(script.sql);
    } catch (error) {
      if (!LOCK_FAILURES.includes(Object(error).code)) throw error;
      await client.query("ROLLBACK");
      return false;
    }
    await client.query("COMMIT");
    return true;
  }

  const found = await connections.use((client) => inspect(client, schema));
  if (isCurrent(found)) return;
  if (!mayMigrate) throw notMigratedError(label, !found.installed);
  for (let tries = 0; tries < TABLE_WAIT.tries; tries++) {
    if (await connections.use(migrate, { timeout: Math.max(timeout, MIGRATION_TIMEOUT) })) return;
    await sleep(TABLE_WAIT.pause);
  }
  const problem = "cannot be migrated while another transaction is using its tables";
  throw new JobwardenError("UNAVAILABLE", `${label} ${problem}. End that one, and open it again.`);
}

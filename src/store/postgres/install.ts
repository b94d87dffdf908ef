import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { JobwardenError } from "../../base/index.js";
import { refuseNewerSchema } from "../failures.js";
import { HOUR, KEPT_ERRORS, STEP, TOKEN_LIFE } from "../index.js";
import type { Connections } from "./connections.js";
import { type PostgresClient, rowsOf } from "./driver.js";
import type { Settings } from "./options.js";

/** The number of the last file in migrations/. */
const VERSION = 1;

/**
 * Raise this in a release that changes routines/, so that an older one does not put its own back.
 * Older releases then call the new routines: within a schema version, those keep their arguments and answers.
 */
const ROUTINES_REVISION = 1;

const OLDEST_SERVER = 14;

/** Installing waits this long, since it may be behind another process's migration. */
const INSTALL_PATIENCE = 60_000;

interface Installed {
  version: number;
  revision: number;
  digest: string;
}

const read = (path: string) => readFileSync(new URL(path, import.meta.url), "utf8");

function routinesFor(schema: string): { sql: string; digest: string } {
  const files = readdirSync(new URL("routines/", import.meta.url)).sort();
  const LAST_ID = Number.MAX_SAFE_INTEGER;
  const values = { schema: `"${schema}"`, HOUR, KEPT_ERRORS, LAST_ID, STEP, TOKEN_LIFE };
  const placeholders = new RegExp(`:(${Object.keys(values).join("|")})\\b`, "g");
  const sql = files
    .map((file) => read(`routines/${file}`))
    .join("\n")
    .replace(placeholders, (_, name: keyof typeof values) => String(values[name]));
  return { sql, digest: createHash("sha256").update(sql).digest("hex") };
}

/** What the schema has in it. `relations` is null if there is no such schema. */
async function inspect(client: PostgresClient, schema: string) {
  const [found] = await rowsOf<{ relations: string; ours: string }>(
    client,
    `SELECT count(c.oid)::text AS relations, count(a.attname)::text AS ours FROM pg_namespace n
     LEFT JOIN pg_class c ON c.relnamespace = n.oid
     LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND c.relname = 'jobwarden' AND a.attname = 'version'
     WHERE n.nspname = $1 GROUP BY n.oid`,
    schema,
  );
  const sql = `SELECT version, routines_revision AS revision, routines_digest AS digest
    FROM "${schema}".jobwarden`;
  const [installed] = Number(found?.ours) ? await rowsOf<Installed>(client, sql) : [];
  return { relations: found ? Number(found.relations) : null, installed };
}

/** Refuses a server that is too old, and tells whether there is a pooler in front of it. */
async function greet(connections: Connections): Promise<{ isPooled: boolean }> {
  const { version, isPooled } = await connections.use(async (client) => {
    const sql = "SELECT current_setting('server_version_num') AS version, pg_backend_pid() AS pid";
    const [row] = await rowsOf<{ version: string; pid: number }>(client, sql);
    return { version: Number(row?.version), isPooled: Number(row?.pid) !== client.processID };
  });
  if (version >= OLDEST_SERVER * 10_000) return { isPooled };
  const needs = `needs PostgreSQL ${OLDEST_SERVER} or later`;
  const found = Math.floor(version / 10_000);
  throw new JobwardenError("STORE", `${connections.label} ${needs}, and this server is ${found}`);
}

/** Brings the schema up to date. If it already is, nothing is written and no lock is taken. */
export async function install(
  connections: Connections,
  { schema, create, timeout }: Settings,
): Promise<{ isPooled: boolean }> {
  const { label } = connections;
  const routines = routinesFor(schema);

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

  async function migrate(client: PostgresClient): Promise<void> {
    await client.query(`BEGIN ISOLATION LEVEL READ COMMITTED;
      SET LOCAL idle_in_transaction_session_timeout = ${Math.max(timeout, 10_000)};
      SET LOCAL search_path = "${schema}", pg_temp;
      SET LOCAL check_function_bodies = off;
      SELECT pg_advisory_xact_lock(hashtextextended('jobwarden ${schema} install', 0))`);
    const found = await inspect(client, schema);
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
    await client.query("COMMIT");
  }

  const server = await greet(connections);
  if (!isCurrent(await connections.use((client) => inspect(client, schema)))) {
    await connections.use(migrate, Math.max(timeout, INSTALL_PATIENCE));
  }
  return server;
}

// Builds the SQL that creates a store, or brings one of any older version up to date.
import { createHash } from "node:crypto";
import { MAX_SIZE } from "../../base/index.js";
import {
  HOLD_OWNER,
  HOLD_PREFIX,
  HOUR,
  KEPT_ERRORS,
  MAX_ANSWER_BYTES,
  MAX_CLAIMED_NOTES,
  STEP,
  TOKEN_TTL,
} from "../index.js";
import { MAX_MESSAGE_BYTES } from "./driver.js";
import { SQL_FILES } from "./embedded.js";

/** The number of the last file in migrations/. */
export const VERSION = 2;

/**
 * Raise this in a release that changes routines/, so that an older release does not reinstall its
 * own routines. Older releases then call the new ones, so within a schema version the operations
 * keep their arguments and answers. Installing only creates and replaces routines: to rename one,
 * or change its parameters, a migration must drop it.
 */
export const ROUTINES_REVISION = 1;

/** The SQL of all routines with the placeholders filled in, and its digest. */
function buildRoutines(schema: string): { sql: string; digest: string } {
  const values = {
    schema: `"${schema}"`,
    SCHEMA_NAME: `'${schema}'`,
    HOLD_OWNER: `'${HOLD_OWNER}'`,
    HOLD_PREFIX: `'${HOLD_PREFIX}'`,
    HOUR,
    MAX_CLAIMED_NOTES,
    KEPT_ERRORS,
    MAX_MESSAGE_BYTES,
    MAX_ID: Number.MAX_SAFE_INTEGER,
    MAX_ANSWER_BYTES,
    MAX_SIZE,
    STEP,
    TOKEN_TTL,
    VERSION,
  };
  const placeholders = new RegExp(`:(${Object.keys(values).join("|")})\\b`, "g");
  const sql = Object.keys(SQL_FILES)
    .filter((path) => path.startsWith("routines/"))
    .sort()
    .map((path) => SQL_FILES[path])
    .join("\n")
    .replace(placeholders, (_, name: keyof typeof values) => String(values[name]));
  return { sql, digest: createHash("sha256").update(sql).digest("hex") };
}

/** The statement that waits until no other migration of the schema is running. */
export function lockMigrations(schema: string): string {
  return `pg_advisory_xact_lock(hashtextextended('jobwarden ${schema} install', 0))`;
}

/**
 * The script, and the digest that it stores for its routines. It is a single statement, so it is atomic with or
 * without a transaction around it. It changes nothing in a store that is up to date.
 */
export function buildMigrationScript(schema: string): { sql: string; digest: string } {
  const routines = buildRoutines(schema);
  const migrations = Array.from({ length: VERSION }, (_, index) => {
    const sql = SQL_FILES[`migrations/${index + 1}.sql`];
    return `  IF installed < ${index + 1} THEN EXECUTE $migration$\n${sql}$migration$; END IF;`;
  });
  const sql = `DO $jobwarden$
DECLARE
  old_search_path text := current_setting('search_path');
  old_check_bodies text := current_setting('check_function_bodies');
  old_min_messages text := current_setting('client_min_messages');
  installed integer := 0;
  revision integer;
  digest text;
BEGIN
  PERFORM ${lockMigrations(schema)};
  -- Not IF NOT EXISTS, which needs the right to create a schema even if it does exist.
  IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '${schema}') THEN CREATE SCHEMA "${schema}"; END IF;
  IF to_regclass('"${schema}".jobwarden') IS NOT NULL THEN
    SELECT version, routines_revision, routines_digest INTO installed, revision, digest FROM "${schema}".jobwarden;
  ELSIF EXISTS (SELECT FROM pg_class WHERE relnamespace = '"${schema}"'::regnamespace) THEN
    RAISE 'The schema "${schema}" has the tables of another program. Give the queue a schema of its own.';
  END IF;
  IF installed > ${VERSION} OR (installed = ${VERSION} AND (revision > ${ROUTINES_REVISION} OR digest = '${routines.digest}'))
  THEN RETURN; END IF;

  PERFORM set_config('search_path', '"${schema}", pg_temp', true), set_config('check_function_bodies', 'off', true),
    set_config('client_min_messages', 'warning', true);
${migrations.join("\n")}
  EXECUTE $routines$
${routines.sql}$routines$;
  UPDATE jobwarden SET version = ${VERSION}, routines_revision = ${ROUTINES_REVISION}, routines_digest = '${routines.digest}';
  PERFORM set_config('search_path', old_search_path, true), set_config('check_function_bodies', old_check_bodies, true),
    set_config('client_min_messages', old_min_messages, true);
END $jobwarden$;
`;
  return { sql, digest: routines.digest };
}

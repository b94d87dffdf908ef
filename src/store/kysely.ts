// Runs raw SQL through Kysely without importing it, for the stores that can write in its transactions.
import { hasMethods } from "../base/index.js";

/** What the stores use of a Kysely instance or transaction. */
export interface Kysely {
  readonly isTransaction: boolean;
  executeQuery(compiled: object): Promise<{ rows: unknown[] }>;
}

/** Whether a value is a Kysely instance or transaction. */
export function isKysely(value: unknown): value is Kysely {
  return hasMethods(value, "executeQuery", "selectFrom");
}

/** Runs a statement. The argument of `executeQuery` is what Kysely's `CompiledQuery.raw` would build. */
export function queryKysely(db: Kysely, sql: string, parameters: unknown[]) {
  const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
  return db.executeQuery({ sql, parameters, query, queryId: { queryId: "jobwarden" } });
}

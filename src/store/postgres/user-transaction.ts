// Runs one statement in a user's transaction, whichever library began it. No library is imported: each
// is recognised by its public methods.
import { errorMessage, hasMethods, isObject, JobwardenError } from "../../base/index.js";
import { isKysely, type Kysely, queryKysely } from "../kysely.js";
import { isPool, type PostgresClient, queryJson } from "./driver.js";
import { toStoreError } from "./errors.js";

/** Builds a statement, given the SQL expression that stands for its one text argument. */
type Statement = (argument: string) => string;

/** Runs a statement whose one row has JSON in its one column, and resolves to that, parsed. */
export type UserTransaction = (statement: Statement, argument: string) => Promise<unknown>;

type Method = (...args: unknown[]) => unknown;

/** A library's object. Which members it has is known only once it has been recognised. */
type Given = Record<"$queryRawUnsafe" | "execute" | "query" | "raw" | "unsafe", Method> &
  Record<string, unknown>;

interface Library {
  name: string;
  /** Whether the object comes from this library, as a transaction or not. */
  owns(given: Given): boolean;
  isTransaction(given: Given): boolean;
  /** What the user should pass. */
  expected: string;
  /** Resolves to the rows, or to an object that has them as `rows`. */
  run(given: Given, statement: Statement, argument: string): unknown;
}

/** Without the cast, some drivers would take the argument for a value to encode as JSON again. */
const FIRST = "CAST($1 AS text)";

/** A text as an expression that has no quote, backslash or placeholder of any library in it. */
function toLiteral(text: string): string {
  return `convert_from(decode('${Buffer.from(text).toString("base64")}', 'base64'), 'UTF8')`;
}

const LIBRARIES: Library[] = [
  {
    name: "Prisma",
    owns: (given) => hasMethods(given, "$queryRawUnsafe"),
    isTransaction: (given) => !hasMethods(given, "$connect"),
    expected: "the tx of prisma.$transaction(async (tx) => ...)",
    run: (given, statement, argument) => given.$queryRawUnsafe(statement(FIRST), argument),
  },
  {
    name: "Kysely",
    owns: isKysely,
    isTransaction: (given) => given.isTransaction === true,
    expected: "the trx of db.transaction().execute(async (trx) => ...)",
    run: (given, statement, argument) =>
      queryKysely(given as Given & Kysely, statement(FIRST), [argument]),
  },
  {
    name: "Drizzle",
    owns: (given) => hasMethods(given, "execute", "selectDistinctOn"),
    isTransaction: (given) => hasMethods(given, "rollback"),
    expected: "the tx of db.transaction(async (tx) => ...)",
    // Parameters would need the `sql` tag, which only an import of Drizzle provides.
    run: (given, statement, argument) => given.execute(statement(toLiteral(argument))),
  },
  {
    name: "Knex",
    owns: (given) => hasMethods(given, "raw", "queryBuilder"),
    isTransaction: (given) => given.isTransaction === true,
    expected: "the trx of knex.transaction(async (trx) => ...)",
    run: (given, statement, argument) => given.raw(statement("CAST(? AS text)"), [argument]),
  },
  {
    name: "Sequelize",
    owns: (given) => hasMethods(given.sequelize ?? given, "query", "getQueryInterface"),
    isTransaction: (given) => hasMethods(given, "afterCommit"),
    expected: "the transaction of sequelize.transaction(async (transaction) => ...)",
    run: (transaction, statement, argument) =>
      (transaction.sequelize as Given).query(statement(FIRST), {
        transaction,
        bind: [argument],
        type: "SELECT",
      }),
  },
  {
    name: "TypeORM",
    owns: (given) =>
      hasMethods(given, "query", "getRepository") || hasMethods(given, "query", "startTransaction"),
    isTransaction: (given) => ((given.queryRunner ?? given) as Given).isTransactionActive === true,
    expected:
      "the manager of dataSource.transaction(async (manager) => ...), or a QueryRunner that has started a transaction",
    run: (given, statement, argument) => given.query(statement(FIRST), [argument]),
  },
  {
    name: "postgres.js",
    owns: (given) => typeof given === "function" && hasMethods(given, "unsafe"),
    // A reserved connection has `release`, and its user sends the BEGIN.
    isTransaction: (given) => hasMethods(given, "savepoint") || hasMethods(given, "release"),
    expected: "the sql of sql.begin(async (sql) => ...)",
    run: (given, statement, argument) => given.unsafe(statement(FIRST), [argument]),
  },
];

/** The value itself is never shown, since it may contain a password. */
function refuse(expected: string): JobwardenError {
  return new JobwardenError("INVALID", `enqueue: transaction must be ${expected}`);
}

function readAnswer(result: unknown): unknown {
  const rows = Array.isArray(result) ? result : Object(result).rows;
  const row = Object(rows?.[0]);
  const columns = Object.values(row);
  // A library may rename the column, as `transform: postgres.pascal` does.
  const answer = columns.length === 1 ? columns[0] : row.answer;
  if (answer === undefined) throw new Error("a plugin or hook has changed the statement's result");
  // A plugin may have parsed it already.
  return typeof answer === "string" ? JSON.parse(answer) : answer;
}

/** The server's error inside a library's, which may also repeat the statement with all its inputs. */
function findServerError(error: unknown): unknown {
  for (let next = error, depth = 0; isObject(next) && depth < 5; depth++) {
    const fields = next as Record<string, unknown> & { meta?: { driverAdapterError?: unknown } };
    const { original, driverError, meta, cause, originalCode, originalMessage } = fields;
    if (originalCode) {
      const reported = { code: originalCode, severity: "ERROR" };
      return Object.assign(new Error(String(originalMessage)), reported);
    }
    const inner = original ?? driverError ?? meta?.driverAdapterError ?? cause;
    if (!inner) return next;
    next = inner;
  }
  return error;
}

function fromLibrary(library: Library, given: Given, label: string): UserTransaction {
  if (!library.isTransaction(given)) {
    const problem = `This ${library.name} object is not a transaction, so the job would be stored at once`;
    throw refuse(`${library.expected}. ${problem}.`);
  }
  return async (statement, argument) => {
    try {
      return readAnswer(await library.run(given, statement, argument));
    } catch (thrown) {
      const error = findServerError(thrown);
      if (Object(error).severity) throw toStoreError(error, label, true);
      // The library has refused the statement, as it does once its transaction has ended.
      const problem = `could not use the ${library.name} transaction: ${errorMessage(error)}`;
      throw new JobwardenError("STORE", `${label} ${problem}`);
    }
  };
}

function fromClient(client: PostgresClient, label: string): UserTransaction {
  return (statement, argument) =>
    queryJson(client, statement(FIRST), argument).catch((error) => {
      throw toStoreError(error, label, true);
    });
}

/**
 * Checks the `transaction` of an enqueue. A pool, or a library's main object, is refused, since it would run
 * the enqueue outside the transaction. `label` names the store in errors.
 */
export function toUserTransaction(value: unknown, label: string): UserTransaction {
  const given = Object(value) as Given;
  const library = LIBRARIES.find(({ owns }) => owns(given));
  if (library) return fromLibrary(library, given, label);
  if (isPool(given)) throw refuse("the pg client that began the transaction, not its pool");
  if (hasMethods(given, "query")) return fromClient(value as PostgresClient, label);
  throw refuse(
    `the pg client that began the transaction, a transaction of ${LIBRARIES.map(({ name }) => name).join(", ")}, ` +
      "or an object whose query(text, values) runs in the transaction and resolves to { rows }",
  );
}

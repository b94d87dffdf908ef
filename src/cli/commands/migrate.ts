import type { Command } from "commander";
import { usageError } from "../exit-codes.js";
import type { Invocation } from "../invocation.js";

const MIGRATE_HELP = `
Run it with a role that may create tables, before you start processes that have migrate: false.
It does nothing to a store that is up to date.`;

async function printSql(invocation: Invocation): Promise<void> {
  const store = await invocation.findStore();
  if (typeof store !== "string" || !/^postgres(ql)?:/.test(store)) {
    const remedy = "Give --store a postgres:// URL, which is only read for its schema";
    throw usageError(`--sql is for PostgreSQL. ${remedy}`);
  }
  const { migrationSql } = await import("../../store/postgres/index.js");
  const sql = migrationSql({ url: store });
  invocation.terminal.printResult({ sql }, () => sql.trimEnd().split("\n"));
}

/** Adds `migrate`. */
export function addMigrate(program: Command, invocation: Invocation): void {
  program
    .command("migrate")
    .description("create the store, or bring its schema up to date")
    .option("--sql", "print the SQL for PostgreSQL instead of running it; connects to nothing")
    .addHelpText("after", MIGRATE_HELP)
    .action(async ({ sql }: { sql?: boolean }) => {
      if (sql) return printSql(invocation);
      await invocation.openQueue({ create: true, migrate: true });
      const store = invocation.storeName;
      invocation.terminal.printResult({ store }, () => [`The store ${store} is up to date`]);
    });
}

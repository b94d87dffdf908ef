import type { Command } from "commander";
import { JobwardenError } from "../../base/index.js";
import { describeHold, nameHoldLock, readHold } from "../../dashboard/operator/index.js";
import { usageError } from "../exit-codes.js";
import type { Invocation } from "../invocation.js";
import { formatRelativeTime, pluralize } from "../output/format.js";
import { formatTable } from "../output/table.js";

/** Adds `locks`. */
export function addLocks(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  program
    .command("locks")
    .description("list the locks that are held, and the holds on tasks and keys")
    .argument("[names...]", "only these")
    .action(async (names: string[]) => {
      const found = await (await invocation.openQueue()).locks(names.length > 0 ? { names } : {});
      const locks = found.map((lock) => ({ ...lock, hold: readHold(lock.name) }));
      const rows = locks.map(({ name, owner, expires, hold }) => [
        name,
        formatRelativeTime(expires),
        hold ? `${owner}, which holds ${describeHold(hold)}` : owner,
      ]);
      terminal.printResult(locks, () =>
        formatTable(["NAME", "EXPIRES", "OWNER"], rows, terminal.width),
      );
      if (locks.length === 0) terminal.printNotice("No locks are held");
    });
}

interface UnlockFlags {
  task?: string;
  key?: string;
}

function chooseLock(name: string | undefined, { task, key }: UnlockFlags): string {
  const [chosen, ...others] = [
    name,
    task === undefined ? undefined : nameHoldLock("task", task),
    key === undefined ? undefined : nameHoldLock("key", key),
  ].filter((given) => given !== undefined);
  if (chosen !== undefined && others.length === 0) return chosen;
  throw usageError("Give exactly one of these: a lock's name, --task or --key");
}

/** Adds `unlock`. */
export function addUnlock(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  program
    .command("unlock")
    .description("release every hold on a lock, whoever has it")
    .argument("[name]", "the lock's name")
    .option("--task <name>", "end the hold that a RetryAfterError has put on this task")
    .option("-k, --key <key>", "end the hold that a RetryAfterError has put on this key")
    .action(async (given: string | undefined, flags: UnlockFlags) => {
      const name = chooseLock(given, flags);
      const hold = readHold(name);
      const released = await (await invocation.openQueue()).unlock(name);
      if (released === 0) {
        throw new JobwardenError(
          "NOT_FOUND",
          hold ? `There is no hold on ${describeHold(hold)}` : `Nobody holds the lock "${name}"`,
        );
      }
      terminal.printResult({ released }, () => [`${pluralize(released, "hold")} released`]);
      if (hold && hold.on !== "task")
        terminal.printNotice("Jobs that the hold has already delayed stay delayed");
    });
}

import type { Command } from "commander";
import { getKnownTasks } from "../../job/index.js";
import { createQueue } from "../../queue/index.js";
import type { Invocation } from "../invocation.js";
import { formatTable } from "../output/table.js";

/** Lists the module's tasks. A queue in memory checks them as a worker would, and leaves the real store alone. */
async function listFromModule(invocation: Invocation): Promise<void> {
  const { terminal } = invocation;
  const { tasks } = await invocation.loadModule();
  await using queue = await createQueue({ store: "memory:", tasks });
  const handled = new Set(getKnownTasks(queue).map(({ task }) => task));
  const listed = Object.entries(tasks)
    .sort(([a], [b]) => a.localeCompare(b))
    .map(([name, task]) => ({
      name,
      queue: (typeof task === "object" && task.queue) || "default",
      hasHandler: handled.has(name),
    }));
  const rows = listed.map(({ name, queue, hasHandler }) => [
    name,
    queue,
    hasHandler ? "yes" : "no",
  ]);
  terminal.printResult(listed, () =>
    formatTable(["TASK", "QUEUE", "HANDLER"], rows, terminal.width),
  );
}

async function listFromWorkers(invocation: Invocation): Promise<void> {
  const { terminal } = invocation;
  const workers = await (await invocation.openQueue()).workers();
  const names = [...new Set(workers.flatMap(({ tasks }) => tasks))].sort((a, b) =>
    a.localeCompare(b),
  );
  const listed = names.map((name) => ({
    name,
    workers: workers.filter(({ tasks }) => tasks.includes(name)).length,
  }));
  const rows = listed.map(({ name, workers }) => [name, workers]);
  terminal.printResult(listed, () => formatTable(["TASK", "WORKERS"], rows, terminal.width));
  if (listed.length === 0)
    terminal.printNotice("No workers are running. Give --tasks to list the tasks of a module");
}

/** Adds `tasks`. */
export function addTasks(program: Command, invocation: Invocation): void {
  program
    .command("tasks")
    .description("list the tasks of the --tasks module, or else those of the running workers")
    .action(() =>
      invocation.hasModule ? listFromModule(invocation) : listFromWorkers(invocation),
    );
}

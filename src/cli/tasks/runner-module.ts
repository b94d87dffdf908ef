// The module that each thread or process of `--isolate` loads: the user's tasks, as plain functions.
import type { RunnerScope } from "../../isolate/index.js";
import { getHandler, INIT } from "./isolated-tasks.js";
import { loadTasksModule } from "./tasks-module.js";

const module = await loadTasksModule(process.env.JOBWARDEN_TASKS as string);
const handlers = Object.entries(module.tasks).map(([name, task]) => [
  name,
  getHandler(task)?.bind(task),
]);

export default {
  ...Object.fromEntries(handlers),
  async [INIT](runner: RunnerScope) {
    const { app, cleanUp } = await module.start();
    runner.on("cleanup", cleanUp);
    return app;
  },
};

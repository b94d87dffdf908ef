import { stat } from "node:fs/promises";
import { pathToFileURL } from "node:url";
import {
  callback,
  ignore,
  isEffect,
  JobwardenError,
  record,
  registerTsx,
  runEffect,
} from "../base/index.js";
import type { QueueOptions, TaskMap, WorkOptions } from "../queue/index.js";
import { mistake, userFailure } from "./exit-codes.js";

/** What the module that `--tasks` names has exported. */
export interface TasksModule {
  readonly path: string;
  readonly tasks: TaskMap;
  readonly queueOptions: Omit<QueueOptions, "tasks" | "app" | "create">;
  readonly workOptions: WorkOptions;
  /** Runs `init`, and gives `ctx.app` with what runs `cleanup`. */
  start(): Promise<{ app: unknown; cleanUp(): Promise<unknown> }>;
}

type Exports = Record<string, unknown>;

async function importModule(path: string): Promise<Exports> {
  if (!(await stat(path).catch(ignore))?.isFile()) {
    throw new JobwardenError(
      "NOT_FOUND",
      `The tasks module ${path} is not a file that can be read`,
    );
  }
  // tsx comes before Node's type stripping, since it also takes enums and `./file.js` for `file.ts`.
  const lacksTsx = /\.[cm]?tsx?$/.test(path) && !(await registerTsx(path));
  try {
    return await import(pathToFileURL(path).href);
  } catch (error) {
    const code = String((error as NodeJS.ErrnoException | undefined)?.code);
    const mayHelp = lacksTsx && /EXTENSION|TYPESCRIPT|TYPE_STRIPPING|MODULE_NOT_FOUND/.test(code);
    const remedy = `To load this TypeScript on Node ${process.versions.node}, install tsx (npm install --save-dev tsx), or give --tasks the compiled file`;
    throw userFailure(`Could not load ${path}`, error, mayHelp ? remedy : "");
  }
}

/** The exports of a CommonJS module are on its default. Any other default export is the tasks. */
function exportsOf(namespace: Exports): Exports {
  const main = namespace.default as Exports | null | undefined;
  if (main?.tasks || main?.default) return exportsOf(main);
  return { tasks: main, ...namespace };
}

/** Imports and checks a tasks module, given its absolute path. */
export async function loadTasksModule(path: string): Promise<TasksModule> {
  const exported = exportsOf(await importModule(path));
  const { tasks, queueOptions = {}, workOptions = {} } = exported;
  if (typeof tasks !== "object" || tasks === null) {
    throw mistake(`${path} exports no tasks. Add: export const tasks = { name: (input) => ... }`);
  }
  const hook = async (name: "init" | "cleanup", ...args: unknown[]) => {
    const run = callback<(...args: unknown[]) => unknown>(exported[name], `${name} of ${path}`);
    try {
      const made = run(...args);
      return await (isEffect(made) ? runEffect(made, new AbortController().signal) : made);
    } catch (error) {
      throw userFailure(`${name} of ${path} failed`, error);
    }
  };
  return {
    path,
    tasks: record(tasks, `tasks of ${path}`) as TaskMap,
    queueOptions: record(queueOptions, `queueOptions of ${path}`),
    workOptions: record(workOptions, `workOptions of ${path}`),
    async start() {
      const app = exported.init ? await hook("init") : exported.app;
      return { app, cleanUp: async () => exported.cleanup && hook("cleanup", app) };
    },
  };
}

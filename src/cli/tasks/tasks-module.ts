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
} from "../../base/index.js";
import type { QueueOptions, TaskMap, WorkOptions } from "../../queue/index.js";
import { usageError, userCodeError } from "../exit-codes.js";

/** The exports of the module that `--tasks` names. */
export interface TasksModule {
  readonly path: string;
  readonly tasks: TaskMap;
  readonly queueOptions: Omit<QueueOptions, "tasks" | "app" | "create">;
  readonly workOptions: WorkOptions;
  /** Runs `init`. Resolves to the value for `ctx.app`, and a function that runs `cleanup`. */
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
  // tsx is preferred to Node's type stripping, because it also supports enums and importing
  // `file.ts` as `./file.js`.
  const lacksTsx = /\.[cm]?tsx?$/.test(path) && !(await registerTsx(path));
  try {
    return await import(pathToFileURL(path).href);
  } catch (error) {
    const code = String((error as NodeJS.ErrnoException | undefined)?.code);
    const needsTsx = lacksTsx && /EXTENSION|TYPESCRIPT|TYPE_STRIPPING|MODULE_NOT_FOUND/.test(code);
    const remedy = `To load this TypeScript on Node ${process.versions.node}, install tsx (npm install --save-dev tsx), or give --tasks the compiled file`;
    throw userCodeError(`Could not load ${path}`, error, needsTsx ? remedy : "");
  }
}

/**
 * A CommonJS module's exports are found on its default export. Any other default export is the
 * tasks object.
 */
function normalizeExports(namespace: Exports): Exports {
  const main = namespace.default as Exports | null | undefined;
  if (main?.tasks || main?.default) return normalizeExports(main);
  return { tasks: main, ...namespace };
}

/** Imports and checks a tasks module, given its absolute path. */
export async function loadTasksModule(path: string): Promise<TasksModule> {
  const exported = normalizeExports(await importModule(path));
  const { tasks, queueOptions = {}, workOptions = {} } = exported;
  if (typeof tasks !== "object" || tasks === null) {
    throw usageError(
      `${path} exports no tasks. Add: export const tasks = { name: (input) => ... }`,
    );
  }
  const runHook = async (name: "init" | "cleanup", ...args: unknown[]) => {
    const run = callback<(...args: unknown[]) => unknown>(exported[name], `${name} of ${path}`);
    try {
      const returned = run(...args);
      return await (isEffect(returned)
        ? runEffect(returned, new AbortController().signal)
        : returned);
    } catch (error) {
      throw userCodeError(`${name} of ${path} failed`, error);
    }
  };
  return {
    path,
    tasks: record(tasks, `tasks of ${path}`) as TaskMap,
    queueOptions: record(queueOptions, `queueOptions of ${path}`),
    workOptions: record(workOptions, `workOptions of ${path}`),
    async start() {
      const app = exported.init ? await runHook("init") : exported.app;
      return { app, cleanUp: async () => exported.cleanup && runHook("cleanup", app) };
    },
  };
}

import { type IsolateOptions, isolate } from "../../isolate/index.js";
import { type HandlerHost, handlerHosts } from "../../job/index.js";
import type { TaskMap } from "../../queue/index.js";
import type { TasksModule } from "./tasks-module.js";

/**
 * The name under which runner-module.ts exports its init hook. It cannot clash with a task, whose
 * name cannot contain a tab.
 */
export const INIT = "\tinit";

/**
 * Effectively no limit, since the worker's slots limit the calls and runners start on demand. A
 * lower limit would override `broadcast jobs`, and could leave no runner for the children that a
 * job is awaiting.
 */
const MAX_RUNNERS = 1024;

type Task = TaskMap[string];

/** A task's handler, whether the task is a function or an object with `run` or `runMany`. */
export function getHandler(task: Task | undefined): ((...args: never[]) => unknown) | undefined {
  const handler = typeof task === "function" ? task : (task?.run ?? task?.runMany);
  return typeof handler === "function" ? handler : undefined;
}

function withHandler(task: Task, run: unknown): unknown {
  if (typeof task === "function") return run;
  const field = task.run ? "run" : "runMany";
  const prototype = Object.getPrototypeOf(task);
  if (prototype === Object.prototype || prototype === null) return { ...task, [field]: run };
  // A copy of an instance would lose its private fields, which its getters and methods may read.
  return new Proxy(Object.create(prototype), {
    get(_, name) {
      const member = name === field ? run : Reflect.get(task, name);
      const isMethod = typeof member === "function" && name !== field && name !== "schema";
      return isMethod ? member.bind(task) : member;
    },
  });
}

/**
 * Returns a module's tasks with the same options, but with handlers that run in threads or
 * processes.
 */
export function isolateTasks(
  module: TasksModule,
  options: Pick<IsolateOptions, "mode" | "maxJobs" | "onError">,
) {
  const runners = isolate(new URL("./runner-module.js", import.meta.url), {
    ...options,
    size: MAX_RUNNERS,
    init: INIT,
    env: { JOBWARDEN_TASKS: module.path },
  });
  const tasks = Object.entries(module.tasks).map(([name, task]) => {
    const handler = getHandler(task);
    // A class is passed on unchanged, for the queue to refuse. So is a handler that is already
    // isolated.
    const isClass = handler?.prototype?.run ?? handler?.prototype?.runMany;
    const shouldIsolate = handler && !isClass && !handlerHosts.has(handler);
    return [name, shouldIsolate ? withHandler(task, runners.task(name)) : task];
  });
  return {
    tasks: Object.fromEntries(tasks) as TaskMap,
    /** Starts one runner, and rejects if the module or its `init` fails there. */
    prepare: () => (handlerHosts.get(runners.task(INIT)) as HandlerHost).prepare(),
    stop: () => runners.stop({ grace: 0 }),
  };
}

import { type IsolateOptions, isolate } from "../isolate/index.js";
import { type HandlerHost, handlerHosts } from "../job/index.js";
import type { TaskMap } from "../queue/index.js";
import type { TasksModule } from "./tasks-module.js";

/** What runner.ts calls its init hook. No task can have a tab in its name. */
export const INIT = "\tinit";

/**
 * The worker's slots limit the calls, and runners start on demand. A lower limit here would undo
 * `broadcast jobs`, and leave a job that waits for its children with no runner for them.
 */
const MOST_RUNNERS = 1024;

type Task = TaskMap[string];

/** The function of a task, whichever way it is defined. */
export function handlerOf(task: Task | undefined): ((...args: never[]) => unknown) | undefined {
  const handler = typeof task === "function" ? task : task?.run;
  return typeof handler === "function" ? handler : undefined;
}

function withHandler(task: Task, run: unknown): unknown {
  if (typeof task === "function") return run;
  const prototype = Object.getPrototypeOf(task);
  if (prototype === Object.prototype || prototype === null) return { ...task, run };
  // A copy of an instance would lose its private fields, which its getters and methods may read.
  return new Proxy(Object.create(prototype), {
    get(_, name) {
      const member = name === "run" ? run : Reflect.get(task, name);
      const isMethod = typeof member === "function" && name !== "run" && name !== "schema";
      return isMethod ? member.bind(task) : member;
    },
  });
}

/** A module's tasks with their options as they were, and their handlers moved to threads or processes. */
export function isolateTasks(
  module: TasksModule,
  options: Pick<IsolateOptions, "mode" | "onError">,
) {
  const runners = isolate(new URL("./runner.js", import.meta.url), {
    ...options,
    size: MOST_RUNNERS,
    init: INIT,
    env: { JOBWARDEN_TASKS: module.path },
  });
  const tasks = Object.entries(module.tasks).map(([name, task]) => {
    const handler = handlerOf(task);
    // A class is left for the queue to refuse, and what is isolated already stays where it is.
    const moves = handler && !handler.prototype?.run && !handlerHosts.has(handler);
    return [name, moves ? withHandler(task, runners.task(name)) : task];
  });
  return {
    tasks: Object.fromEntries(tasks) as TaskMap,
    /** Starts one runner, and rejects if the module or its `init` fails there. */
    prepare: () => (handlerHosts.get(runners.task(INIT)) as HandlerHost).prepare(),
    stop: () => runners.stop({ grace: 0 }),
  };
}

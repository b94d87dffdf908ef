import { availableParallelism } from "node:os";
import { isAbsolute } from "node:path";
import { pathToFileURL } from "node:url";
import {
  type Check,
  callback,
  type Duration,
  duration,
  invalid,
  isUrl,
  limit,
  oneOf,
  readOptions,
  record,
  text,
  wholeNumber,
} from "../base/index.js";
import { cloneError } from "./channel/protocol.js";

/** Options of `isolate`. */
export interface IsolateOptions {
  /** Whether handlers run in worker threads or in child processes. Default: `"thread"`. */
  mode?: "thread" | "process" | undefined;
  /** The maximum number of runners. Each runs one call at a time. Default: the number of cores. */
  size?: number | undefined;
  /** Registers the isolate under this name for `whereis`. Default: none. */
  name?: string | undefined;
  /** The limit on each runner's JavaScript heap, in megabytes. Default: Node's own. */
  maxMemoryMb?: number | undefined;
  /** Replace a runner after this many calls; 1 gives each call a fresh one. Default: no limit. */
  maxJobs?: number | undefined;
  /** How long an aborted handler, or a runner's cleanup, may go on before the runner is killed. Default: 1 second. */
  killAfter?: Duration | undefined;
  /** The name of an export that each runner calls with its `RunnerScope`, and awaits, before any handler. Default: none. */
  init?: string | undefined;
  /** How long a runner may take to load the module and run `init` before it is replaced. Each replacement gets twice as long. Default: 30 seconds. */
  initTimeout?: Duration | undefined;
  /** Cloned to each runner, as `data` of its `RunnerScope`. Default: undefined. */
  data?: unknown;
  /** Variables to add to the runners' environment; `undefined` removes one. Default: none. */
  env?: Record<string, string | undefined> | undefined;
  /**
   * Receives each failure that belongs to no call, such as an idle runner's crash. Default: printed
   * to stderr.
   */
  onError?: ((error: unknown) => unknown) | undefined;
}

const cloneable: Check<unknown> = (value, name) => {
  try {
    return structuredClone(value);
  } catch (error) {
    throw cloneError(name, error);
  }
};

const checks = {
  mode: oneOf(["thread", "process"]),
  size: wholeNumber(1),
  name: text,
  maxMemoryMb: wholeNumber(1),
  maxJobs: limit(1),
  killAfter: duration,
  init: text,
  initTimeout: duration,
  data: cloneable,
  env: record as Check<NodeJS.ProcessEnv>,
  onError: callback<NonNullable<IsolateOptions["onError"]>>,
};

/**
 * Refuses a relative path, which would be resolved against the working directory and not the
 * caller's file.
 */
function toModuleUrl(module: unknown): string {
  if (typeof module === "string" && isAbsolute(module)) return pathToFileURL(module).href;
  if (isUrl(module) || (typeof module === "string" && URL.canParse(module))) {
    return String(module);
  }
  const expected = 'an absolute path or a URL, such as new URL("./work.js", import.meta.url)';
  throw invalid("isolate: module", expected, module);
}

/** Checks the arguments of `isolate` and fills in the defaults. */
export function resolveOptions(module: unknown, options: unknown) {
  return {
    url: toModuleUrl(module),
    mode: "thread" as "thread" | "process",
    size: availableParallelism(),
    maxJobs: Number.POSITIVE_INFINITY,
    killAfter: 1000,
    initTimeout: 30_000,
    ...readOptions("isolate", options, checks),
  };
}

/** The arguments of `isolate`, checked and with their defaults. */
export type ResolvedOptions = ReturnType<typeof resolveOptions>;

/** The environment of a runner: the parent's as it is now, with the `env` option applied. */
export function runnerEnvironment({ env }: ResolvedOptions): NodeJS.ProcessEnv {
  const variables = Object.entries({ ...process.env, ...env });
  return Object.fromEntries(variables.filter(([, value]) => value !== undefined));
}

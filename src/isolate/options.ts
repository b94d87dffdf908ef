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
import { uncloneable } from "./protocol.js";

/** Options of `isolate`. */
export interface IsolateOptions {
  /** Whether handlers run in worker threads or in child processes. Default: `"thread"`. */
  mode?: "thread" | "process" | undefined;
  /** The most runners at once. Each runs one call at a time. Default: the number of cores. */
  size?: number | undefined;
  /** Registers it for `whereis`. Default: none. */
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
  /** Gets each failure that no call takes, such as an idle runner's crash. Default: printed to stderr. */
  onError?: ((error: unknown) => unknown) | undefined;
}

const cloned: Check<unknown> = (value, name) => {
  try {
    return structuredClone(value);
  } catch (error) {
    throw uncloneable(name, error);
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
  data: cloned,
  env: record as Check<NodeJS.ProcessEnv>,
  onError: callback<NonNullable<IsolateOptions["onError"]>>,
};

/** A relative path is refused: it would be read from the working folder, not from the caller's file. */
function moduleUrl(module: unknown): string {
  if (typeof module === "string" && isAbsolute(module)) return pathToFileURL(module).href;
  if (isUrl(module) || (typeof module === "string" && URL.canParse(module))) {
    return String(module);
  }
  const expected = 'an absolute path or a URL, such as new URL("./work.js", import.meta.url)';
  throw invalid("isolate: module", expected, module);
}

/** Checks the arguments of `isolate` and fills in the defaults. */
export function readSettings(module: unknown, options: unknown) {
  return {
    url: moduleUrl(module),
    mode: "thread" as "thread" | "process",
    size: availableParallelism(),
    maxJobs: Number.POSITIVE_INFINITY,
    killAfter: 1000,
    initTimeout: 30_000,
    ...readOptions("isolate", options, checks),
  };
}

/** The arguments of `isolate`, as checked. */
export type Settings = ReturnType<typeof readSettings>;

/** The environment of a runner: the parent's as it is now, with the `env` option applied. */
export function environment({ env }: Settings): NodeJS.ProcessEnv {
  const variables = Object.entries({ ...process.env, ...env });
  return Object.fromEntries(variables.filter(([, value]) => value !== undefined));
}

import {
  type Check,
  callback,
  checkThat,
  type Duration,
  flag,
  JobwardenError,
  period,
  readOptions,
  wholeNumber,
} from "../../base/index.js";
import type { StoreOptions } from "../index.js";
import { isPool, type PostgresPool } from "./driver.js";
import { parseParameters } from "./url.js";

/** Where the tables go unless a schema is named. */
export const DEFAULT_SCHEMA = "jobwarden";

/** The server takes whole milliseconds that fit in 32 bits. */
const MAX_SERVER_TIMEOUT = 2 ** 31 - 1;

/** Options of `postgresStore`. `schema`, `connections`, `timeout`, `listen` and `migrate` can be URL parameters too. */
export interface PostgresOptions extends StoreOptions {
  /** A `postgres://` URL, as `pg` reads it. */
  url?: string | undefined;
  /** Your own `pg` pool, in place of `url`. It is not closed. */
  pool?: PostgresPool | undefined;
  /** A schema for this queue alone. Default: `"jobwarden"`, also for `?schema=public` unless that has a store. */
  schema?: string | undefined;
  /** The most connections to open to `url`, including those for wake-ups and heartbeats. Default: 10. */
  connections?: number | undefined;
  /** How long a call may go unanswered before it fails with `UNAVAILABLE`. Default: 10 seconds. */
  timeout?: Duration | undefined;
  /** Whether to keep a connection for wake-ups. Default: true, unless there is a pooler in between. */
  listen?: boolean | undefined;
  /** Whether to create the schema if it is missing. Default: true. */
  create?: boolean | undefined;
  /** False never creates or changes the schema, and refuses one that is not up to date. Default: true. */
  migrate?: boolean | undefined;
}

/** The options, checked and with their defaults. */
export type Settings = ReturnType<typeof readSettings>;

/** Like `checkThat`, but the error does not show the value, which may contain a password. */
function checkSecret<T>(expected: string, test: (value: unknown) => boolean): Check<T> {
  return (value, name) => {
    if (test(value)) return value as T;
    throw new JobwardenError("INVALID", `${name} must be ${expected}`);
  };
}

/**
 * An `@` after the host means that an unescaped password has broken the URL, and that part of the
 * password would be read as a name.
 */
function isUrl(value: unknown): boolean {
  const shape = /^postgres(ql)?:\/\/[^/?#]*(\/[^?#@]*)?(\?([^=&#@]*(=[^&#]*)?(&|$))*)?$/i;
  if (typeof value !== "string" || !shape.test(value)) return false;
  // The driver allows a user without a host, for a socket that is named in a parameter.
  return URL.canParse(value.replace("@/", "@localhost/"));
}

const urlChecks = {
  schema: checkThat<string>(
    "up to 63 letters, digits, underscores and hyphens",
    (value) => typeof value === "string" && /^[\w-]{1,63}$/.test(value),
  ),
  connections: wholeNumber(1),
  timeout: period,
  listen: flag,
  migrate: flag,
};

const checks = {
  ...urlChecks,
  url: checkSecret<string>("a postgres:// URL, with special characters percent-encoded", isUrl),
  pool: checkSecret<PostgresPool>("a pg Pool", isPool),
  create: flag,
  now: callback<() => number>,
};

/** The store's options among the parameters of a URL. The driver ignores them. */
function parseUrlOptions(url: string): Record<string, unknown> {
  const ours = [...parseParameters(url)].filter(([name]) => Object.hasOwn(urlChecks, name));
  const isLiteral = (name: string, text: string) =>
    name !== "schema" && /^(true|false|0|[1-9]\d*)$/.test(text);
  return Object.fromEntries(
    ours.map(([name, text]) => [name, isLiteral(name, text) ? JSON.parse(text) : text]),
  );
}

/** Checks the options. An option overrides the URL parameter of the same name. */
export function readSettings(given: PostgresOptions) {
  const isObject = (value: unknown) => value?.constructor === Object;
  checkSecret("an object with a url or a pool", isObject)(given, "postgresStore: options");
  const options = readOptions("postgresStore", given, checks);
  if (!options.url === !options.pool) {
    throw new JobwardenError("INVALID", "postgresStore: give either url or pool");
  }
  if (options.pool && options.connections) {
    throw new JobwardenError("INVALID", "postgresStore: connections does not go with pool");
  }
  const inUrl = readOptions("postgresStore: url", parseUrlOptions(options.url ?? ""), urlChecks);
  const defaults = {
    schema: DEFAULT_SCHEMA,
    connections: 10,
    timeout: 10_000,
    create: true,
    migrate: true,
  };
  const settings = { ...defaults, ...inUrl, ...options };
  return {
    ...settings,
    timeout: Math.min(Math.ceil(settings.timeout), MAX_SERVER_TIMEOUT),
    /** Prisma writes `?schema=public` into every URL, where it is meant for the application's tables. */
    hasPrismaSchema: inUrl.schema === "public" && !options.schema,
  };
}

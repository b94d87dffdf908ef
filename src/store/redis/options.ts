import {
  type Check,
  callback,
  type Duration,
  flag,
  JobwardenError,
  period,
  readOptions,
} from "../../base/index.js";
import type { StoreOptions } from "../index.js";
import { type Address, checkPrefix, checkUrl, invalidSecret } from "./url.js";

/** A `Redis` or a `Cluster` of ioredis. */
export interface RedisConnection {
  readonly isCluster: boolean;
  duplicate(): unknown;
}

/** Options of `redisStore`. `prefix`, `timeout`, `migrate` and options of ioredis can also be parameters of the URL. */
export interface RedisOptions extends StoreOptions {
  /** `redis://user:password@host:port/db`, or `rediss://` for TLS. Any node of a cluster will do. */
  url?: string | undefined;
  /**
   * Your own client, in place of `url`. The store copies its settings, but sends nothing on it
   * and does not close it.
   */
  connection?: RedisConnection | undefined;
  /** Every key starts with this, in braces. Stores with different ones share nothing. Default: `"jobwarden"`. */
  prefix?: string | undefined;
  /** How long to wait for a connection or a reply before failing with `UNAVAILABLE`. Default: 10 seconds. */
  timeout?: Duration | undefined;
  /** Whether to create the store if it is missing. Default: true. */
  create?: boolean | undefined;
  /** False never creates or migrates the store, and refuses one that is not up to date. Default: true. */
  migrate?: boolean | undefined;
}

/** `RedisOptions`, checked and with defaults. */
export interface Settings {
  server: Address | RedisConnection;
  prefix: string;
  timeout: number;
  create: boolean;
  migrate: boolean;
  now: (() => number) | undefined;
}

const checkConnection: Check<RedisConnection> = (value, name) => {
  const client = value as Partial<RedisConnection> | null;
  const isClient = typeof client?.duplicate === "function" && typeof client.isCluster === "boolean";
  if (!isClient) throw invalidSecret(name, "a Redis or a Cluster of ioredis");
  return client as RedisConnection;
};

/** Checks the options of `redisStore`. */
export function readSettings(options: RedisOptions): Settings {
  if (typeof options === "string")
    throw invalidSecret("redisStore: options", "an object, such as { url }");
  const given = readOptions("redisStore", options, {
    url: checkUrl,
    connection: checkConnection,
    prefix: checkPrefix,
    timeout: period,
    create: flag,
    migrate: flag,
    now: callback<() => number>,
  });
  const server = given.url?.address ?? given.connection;
  if (!server || (given.url && given.connection)) {
    throw new JobwardenError("INVALID", "redisStore: give either url or connection");
  }
  return {
    server,
    prefix: given.prefix ?? given.url?.prefix ?? "jobwarden",
    timeout: given.timeout ?? given.url?.timeout ?? 10_000,
    create: given.create ?? true,
    migrate: given.migrate ?? given.url?.migrate ?? true,
    now: given.now,
  };
}

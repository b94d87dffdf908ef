import {
  type Check,
  callback,
  checkThat,
  type Duration,
  flag,
  JobwardenError,
  period,
  readOptions,
} from "../../base/index.js";
import type { StoreOptions } from "../index.js";

/** A `Redis` or a `Cluster` of ioredis. */
export interface RedisConnection {
  readonly isCluster: boolean;
  duplicate(): unknown;
}

/** Options of `redisStore`. `prefix` and `timeout` can also be parameters of the URL. */
export interface RedisOptions extends StoreOptions {
  /** `redis://user:password@host:port/db`, or `rediss://` for TLS. Any node of a cluster will do. */
  url?: string | undefined;
  /** Your own client, in place of `url`. The store connects as it does, and leaves it alone. */
  connection?: RedisConnection | undefined;
  /** Every key starts with this, in braces. Stores with different ones share nothing. Default: `"jobwarden"`. */
  prefix?: string | undefined;
  /** How long to wait for a connection or a reply before failing with `UNAVAILABLE`. Default: 10 seconds. */
  timeout?: Duration | undefined;
  /** Whether to create the store if it is missing. Default: true. */
  create?: boolean | undefined;
}

/** A server's address and credentials, as ioredis takes them. */
export interface Address {
  host: string;
  port: number;
  db: number;
  username?: string;
  password?: string;
  tls?: { servername?: string };
}

/** `RedisOptions`, checked and with defaults. */
export interface Settings {
  server: Address | RedisConnection;
  prefix: string;
  timeout: number;
  create: boolean;
  now: (() => number) | undefined;
}

/** The error leaves out what came, which may hold a password. */
function refuse(name: string, expected: string): JobwardenError {
  return new JobwardenError("INVALID", `${name} must be ${expected}`);
}

const prefix = checkThat<string>(
  'letters, digits, "_", "-", "." and ":"',
  (value) => typeof value === "string" && /^[\w.:-]+$/.test(value),
);

const connection: Check<RedisConnection> = (value, name) => {
  const client = value as Partial<RedisConnection> | null;
  const isClient = typeof client?.duplicate === "function" && typeof client.isCluster === "boolean";
  if (!isClient) throw refuse(name, "a Redis or a Cluster of ioredis");
  return client as RedisConnection;
};

function addressOf({ protocol, hostname, port, pathname, username, password }: URL): Address {
  const host = hostname.replace(/^\[|\]$/g, "");
  return {
    ...{ host, port: Number(port || 6379), db: Number(pathname.slice(1)) },
    ...(username && { username: decodeURIComponent(username) }),
    ...(password && { password: decodeURIComponent(password) }),
    // A name is sent for the servers that share an address. An IP address is not allowed as one.
    ...(protocol === "rediss:" && { tls: /^[\d.]+$|:/.test(host) ? {} : { servername: host } }),
  };
}

function url(value: unknown, name: string) {
  let parsed: URL;
  let address: Address;
  try {
    parsed = new URL(value as string);
    address = addressOf(parsed);
    const isRedis = /^rediss?:$/.test(parsed.protocol) && /^\/?\d*$/.test(parsed.pathname);
    if (!isRedis || !address.host || parsed.href.lastIndexOf("@") > parsed.href.search(/[?#]|$/)) {
      throw new TypeError();
    }
  } catch {
    throw refuse(name, "like redis://user:password@host:6379/0, with the password percent-encoded");
  }
  const parameters = readOptions(name, Object.fromEntries(parsed.searchParams), {
    prefix,
    timeout: (text, where) => period(/^\d+$/.test(String(text)) ? Number(text) : text, where),
  });
  return { address, ...parameters };
}

/** Checks the options of `redisStore`. */
export function settingsOf(options: RedisOptions): Settings {
  if (typeof options === "string")
    throw refuse("redisStore: options", "an object, such as { url }");
  const given = readOptions("redisStore", options, {
    ...{ url, connection, prefix, timeout: period },
    ...{ create: flag, now: callback<() => number> },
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
    now: given.now,
  };
}

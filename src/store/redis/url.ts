import {
  type Check,
  checkThat,
  JobwardenError,
  oneOf,
  period,
  readOptions,
  text,
  wholeNumber,
} from "../../base/index.js";

/** A server's address and credentials, and how to connect to it, as ioredis takes them. */
export interface Address {
  host: string;
  port: number;
  db: number;
  username?: string;
  password?: string;
  tls?: { servername?: string };
  family?: number;
  path?: string;
  keyPrefix?: string;
  connectionName?: string;
  connectTimeout?: number;
  keepAlive?: number;
  noDelay?: boolean;
  disableClientInfo?: boolean;
}

/** An `INVALID` error that does not show the value, which may contain a password. */
export function invalidSecret(name: string, expected: string): JobwardenError {
  return new JobwardenError("INVALID", `${name} must be ${expected}`);
}

/** A store's prefix. */
export const checkPrefix = checkThat<string>(
  'letters, digits, "_", "-", "." and ":"',
  (value) => typeof value === "string" && /^[\w.:-]+$/.test(value),
);

function numeric(check: Check<number>): Check<number> {
  return (value, name) => check(/^\d+$/.test(String(value)) ? Number(value) : value, name);
}

const trueOrFalse: Check<boolean> = (value, name) =>
  oneOf(["true", "false"])(value, name) === "true";

/** The options of ioredis that the store's connections use. */
const PASSED_ON = {
  db: numeric(wholeNumber(0)),
  username: String,
  password: String,
  family: numeric(checkThat("0, 4 or 6", (value) => value === 0 || value === 4 || value === 6)),
  path: text,
  keyPrefix: String,
  connectionName: text,
  connectTimeout: numeric(wholeNumber(0)),
  keepAlive: numeric(wholeNumber(0)),
  noDelay: trueOrFalse,
  disableClientInfo: trueOrFalse,
};

/** The options of ioredis that the store decides itself. A URL that other clients share may have them. */
const IGNORED = [
  "autoResendUnfulfilledCommands",
  "autoResubscribe",
  "blockingTimeout",
  "clientInfoTag",
  "commandTimeout",
  "disconnectTimeout",
  "enableAutoPipelining",
  "enableOfflineQueue",
  "enableReadyCheck",
  "lazyConnect",
  "maxLoadingRetryTime",
  "maxRetriesPerRequest",
  "protocol",
  "readOnly",
  "showFriendlyErrorStack",
  "socketTimeout",
  "stringNumbers",
];

function parse(value: unknown, name: string) {
  try {
    const { protocol, hostname, port, pathname, username, password, href, searchParams } = new URL(
      value as string,
    );
    const isRedis = /^rediss?:$/.test(protocol) && /^\/?\d*$/.test(pathname);
    if (!isRedis || !hostname || href.lastIndexOf("@") > href.search(/[?#]|$/))
      throw new TypeError();
    const location = {
      host: hostname.replace(/^\[|\]$/g, ""),
      port: Number(port || 6379),
      ...(pathname.length > 1 && { db: Number(pathname.slice(1)) }),
      ...(username && { username: decodeURIComponent(username) }),
      ...(password && { password: decodeURIComponent(password) }),
    };
    return { location, isTls: protocol === "rediss:", query: Object.fromEntries(searchParams) };
  } catch {
    throw invalidSecret(
      name,
      "like redis://user:password@host:6379/0, with the password percent-encoded",
    );
  }
}

/** Checks a store's URL. As in ioredis, the part before the `?` overrides a parameter. */
export function checkUrl(value: unknown, name: string) {
  const { location, isTls, query } = parse(value, name);
  for (const ignored of IGNORED) delete query[ignored];
  const checks = {
    prefix: checkPrefix,
    timeout: numeric(period),
    migrate: trueOrFalse,
    tls: trueOrFalse,
    ...PASSED_ON,
  };
  const { prefix: given, timeout, migrate, tls, ...options } = readOptions(name, query, checks);
  const address = { db: 0, ...options, ...location } as Address;
  // The host name is sent for SNI, which servers that share an address need. SNI does not allow an
  // IP address.
  if (isTls || tls)
    address.tls = /^[\d.]+$|:/.test(address.host) ? {} : { servername: address.host };
  return { address, prefix: given, timeout, migrate };
}

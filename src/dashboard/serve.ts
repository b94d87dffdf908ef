import { createHash, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { type AddressInfo, BlockList, isIPv6 } from "node:net";
import {
  type Check,
  checkThat,
  errorMessage,
  JobwardenError,
  readOptions,
  text,
} from "../base/index.js";
import { type CommonOptions, commonChecks, createDashboard } from "./create-dashboard.js";
import type { Access } from "./http/adapters.js";

/** Options of `serveDashboard`. */
export interface ServeOptions extends CommonOptions {
  /** The address to listen on. Any but loopback needs a `token`. Default: `"127.0.0.1"`. */
  host?: string | undefined;
  /** 0 picks a free one. Default: 7420. */
  port?: number | undefined;
  /** A secret that the page asks for, and scripts send as `Authorization: Bearer`. With it, `hosts` defaults to any. Default: none. */
  token?: string | undefined;
}

/** A dashboard with a server of its own, which holds the process open until it is closed. */
export interface DashboardServer extends AsyncDisposable {
  /** The dashboard's URL, with a trailing slash. */
  readonly url: string;
  /** Stops listening and drops its connections. The queue stays open. Safe to call again. */
  close(): Promise<void>;
}

/** Unlike other checks, this one does not include the value in its error message. */
const secret: Check<string> = (value, name) => {
  if (typeof value === "string" && /^[!-~]+$/.test(value)) return value;
  throw new JobwardenError("INVALID", `${name} must be printable ASCII text without spaces`);
};

const serveChecks = {
  ...commonChecks,
  host: text,
  port: checkThat<number>(
    "a whole number from 0 to 65535",
    (value) => typeof value === "number" && Number.isInteger(value) && value >= 0 && value < 65_536,
  ),
  token: secret,
};

function isLoopback(host: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet("127.0.0.0", 8);
  loopback.addAddress("::1", "ipv6");
  return host === "localhost" || loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}

const sha256 = (token: string) => createHash("sha256").update(token).digest();

/**
 * The page and its assets need no token, because they hold no data and the page is what asks for
 * the token.
 */
function requireBearerToken(token: string): (request: Request) => Access {
  const expected = sha256(token);
  return ({ url, headers }) => {
    const [, given = ""] = /^Bearer +(.*)$/i.exec(headers.get("authorization") ?? "") ?? [];
    if (timingSafeEqual(sha256(given), expected)) return true;
    if (/^\/(assets\/[\w.]+)?$/.test(new URL(url).pathname)) return "read-only";
    return Response.json(
      { error: "This needs the dashboard's token" },
      { status: 401, headers: { "www-authenticate": 'Bearer realm="jobwarden"' } },
    );
  };
}

function toUrl({ address, port }: AddressInfo): string {
  const host = address === "0.0.0.0" || address === "::" ? "localhost" : address;
  return `http://${isIPv6(host) ? `[${host}]` : host}:${port}/`;
}

/**
 * Serves the dashboard, its metrics and its health check. Rejects with `CONFLICT` if the port is taken.
 *
 * @example
 * ```ts
 * import { serveDashboard } from "jobwarden/dashboard";
 * import { createQueue } from "jobwarden/queue";
 *
 * await using queue = await createQueue({ store: "memory:" });
 * await using server = await serveDashboard({ queue, port: 0 });
 * console.log(`Open ${server.url}`);
 * ```
 */
export async function serveDashboard(options?: ServeOptions): Promise<DashboardServer> {
  const {
    host = "127.0.0.1",
    port = 7420,
    token,
    ...common
  } = readOptions("serveDashboard", options, serveChecks);
  if (token === undefined && !isLoopback(host)) {
    throw new JobwardenError(
      "INVALID",
      `Other machines could reach a dashboard on ${host}, so it needs a token`,
    );
  }
  const dashboard = createDashboard(
    token
      ? { hosts: ["*"], ...common, authorize: requireBearerToken(token) }
      : { ...common, authorize: () => true },
  );
  const server = createServer(dashboard.handler);
  try {
    await once(server.listen(port, host), "listening");
  } catch (cause) {
    await dashboard.close();
    const isTaken = (cause as NodeJS.ErrnoException).code === "EADDRINUSE";
    const why = isTaken ? "the port is in use" : errorMessage(cause);
    const message = `The dashboard cannot listen on ${host}:${port}: ${why}`;
    throw new JobwardenError(isTaken ? "CONFLICT" : "INVALID", message, { cause });
  }
  const close = async () => {
    const closed = new Promise((resolve) => server.close(resolve));
    server.closeAllConnections();
    await Promise.all([closed, dashboard.close()]);
  };
  return { url: toUrl(server.address() as AddressInfo), close, [Symbol.asyncDispose]: close };
}

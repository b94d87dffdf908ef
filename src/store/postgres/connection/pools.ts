import { Socket } from "node:net";
import { detached, endsWithin, hasMethods, ignore } from "../../../base/index.js";
import { loadPg } from "../../optional-drivers.js";
import type { PooledClient, PostgresPool } from "../driver.js";
import type { Settings } from "../options.js";

/**
 * How long closing waits for the calls in progress, and then again for the connections to close.
 */
export const CLOSE_GRACE = 500;

/** With at least this many connections, one is reserved for heartbeats. */
const MIN_CONNECTIONS_FOR_RESERVE = 4;

/** Where a store's connections come from. */
export interface Pools {
  pool: PostgresPool;
  /** The maximum number of connections. */
  size: number;
  /** The pool for a call that must not wait behind others. */
  urgentPool(): PostgresPool;
  end(): Promise<void>;
}

/** The parts of `pg`'s pool that the public type leaves out. */
interface DriverPool {
  options?: { max?: number };
  connect(
    callback: (error: Error | undefined, client: PooledClient) => void,
  ): Promise<PooledClient> | undefined;
  listeners(event: "error"): unknown[];
  on(event: "error", listener: () => void): void;
}

/**
 * When an idle connection fails, the pool drops it and emits an error, which crashes the process if
 * nothing listens. The listener is never removed, because the store's idle connections stay in the
 * pool after the store closes.
 */
function ignoreIdleErrors(pool: PostgresPool): void {
  const emitter = pool as unknown as DriverPool;
  if (!hasMethods(pool, "on", "listeners") || emitter.listeners("error").includes(ignore)) return;
  emitter.on("error", ignore);
}

async function createOwnPools({ url, connections, timeout }: Settings): Promise<Pools> {
  const pg = await loadPg();
  // The sockets are tracked so that they can be destroyed. The driver cannot end a connection that
  // is still opening, or whose server does not respond.
  const sockets = new Set<Socket>();
  const stream = () => {
    const socket = new Socket().once("close", () => sockets.delete(socket));
    sockets.add(socket);
    return socket;
  };
  const createPool = (max: number) => {
    const made = new pg.Pool({
      connectionString: url,
      fallback_application_name: "jobwarden",
      stream,
      max,
      connectionTimeoutMillis: timeout,
      allowExitOnIdle: true,
    });
    ignoreIdleErrors(made);
    return made;
  };
  const reserve = connections >= MIN_CONNECTIONS_FOR_RESERVE ? createPool(1) : undefined;
  const max = reserve ? connections - 1 : connections;
  const pool = createPool(max);
  const hasFreeConnection = () => pool.idleCount + max - pool.totalCount > pool.waitingCount;
  return {
    pool,
    size: connections,
    urgentPool: () => (reserve && !hasFreeConnection() ? reserve : pool),
    async end() {
      await endsWithin(CLOSE_GRACE, Promise.all([pool.end(), reserve?.end()]));
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** The user's pool, which is never closed, or pools of the store's own. */
export async function openPools(settings: Settings): Promise<Pools> {
  const { pool, connections } = settings;
  if (!pool) return createOwnPools(settings);
  ignoreIdleErrors(pool);
  const size = (pool as unknown as DriverPool).options?.max ?? connections;
  return { pool, size, urgentPool: () => pool, end: async () => {} };
}

/**
 * Takes a client, and listens for its errors from the moment that the pool stops doing so. This
 * needs the callback form of `connect`: the server's "ready" and "terminating" messages can be read
 * in the same turn of the event loop, before any promise has settled.
 */
export function takeClient(pool: PostgresPool): Promise<PooledClient> {
  return new Promise((resolve, reject) => {
    let isTaken = false;
    const take = (client: PooledClient) => {
      if (!isTaken) client.on("error", ignore);
      isTaken = true;
      resolve(client);
    };
    const connect = () =>
      (pool as unknown as DriverPool).connect((error, client) =>
        error ? reject(error) : take(client),
      );
    // A wrapper around a `pg` pool may ignore the callback and return a promise.
    detached(connect)?.then(take, reject);
  });
}

/** Ends a connection without waiting for its server. */
export function discard(client: PooledClient): void {
  client.release(true);
  client.connection?.stream.destroy();
}

import type { Cluster, ClusterOptions, Redis, RedisOptions } from "ioredis";
import { ignore, MAX_TIMEOUT } from "../../base/index.js";
import { loadDriver } from "../failures.js";
import type { Settings } from "./options.js";
import type { Address } from "./url.js";

/** A client of one server or of a cluster. */
export type Client = Redis | Cluster;

/** Makes clients that have not connected yet. */
export interface Dialer {
  /** The server, for messages. It has no credentials. */
  readonly label: string;
  dial(): Client;
  /** Looks at a client that has connected. False: it is of the wrong kind, and the next will not be. */
  accept(client: Client): Promise<boolean>;
}

/**
 * ioredis would send a command again after a lost connection, although it may have run, and hold
 * others for as long as the server is away. So a client of ours lasts for one connection.
 */
const ONE_CONNECTION = {
  lazyConnect: true,
  retryStrategy: null,
  reconnectOnError: null,
  autoResendUnfulfilledCommands: false,
  autoResubscribe: false,
  enableReadyCheck: false,
  enableAutoPipelining: false,
  disconnectTimeout: 0,
} satisfies RedisOptions;

function clusterOptions(redisOptions: ClusterOptions["redisOptions"]) {
  return {
    lazyConnect: true,
    clusterRetryStrategy: null,
    retryDelayOnFailover: 0,
    retryDelayOnClusterDown: 0,
    enableAutoPipelining: false,
    scaleReads: "master",
    redisOptions: { ...redisOptions, ...ONE_CONNECTION, replyMapping: "legacy" },
  } satisfies ClusterOptions;
}

/**
 * While a slot moves, ioredis sends `ASKING` and ignores its promise. If the connection then closes,
 * that is an unhandled rejection, which ends the process. The command that follows fails by itself.
 */
function catchAsking(cluster: Cluster): Cluster {
  return cluster.on("+node", (node: Redis) => {
    const asking = node.asking.bind(node);
    node.asking = () => {
      const reply = asking();
      reply.catch(ignore);
      return reply;
    };
  });
}

/** Makes clients that find the primary by asking the Sentinels of `redis`. */
function sentinelDial(redis: Redis, timeout: number): () => Redis {
  const { connectTimeout, sentinelCommandTimeout } = redis.options;
  let sentinels = redis.options.sentinels ?? [];
  // Each Sentinel and then the primary get a share of `timeout`, so that a silent one leaves time for the rest.
  const share = Math.min(Math.ceil(timeout / (sentinels.length + 1)), MAX_TIMEOUT);
  return () => {
    let order = sentinels;
    const client = redis.duplicate({
      ...ONE_CONNECTION,
      sentinels,
      role: "master",
      connectTimeout: Math.min(connectTimeout || share, share),
      sentinelCommandTimeout: Math.min(sentinelCommandTimeout || share, share),
      sentinelRetryStrategy: () => null,
      // After a failover the old primary goes on taking writes, which are lost, until it is demoted.
      // This closes the connection as soon as a Sentinel announces the new one.
      failoverDetector: true,
      sentinelReconnectStrategy: () => 1000,
    });
    // They are asked in order, and one that has failed goes last for the next connection.
    client.on("sentinelError", () => {
      order = [...order.slice(1), ...order.slice(0, 1)];
      sentinels = order;
    });
    return client;
  };
}

function copying(client: Client, timeout: number): Dialer {
  const accept = async () => true;
  if (client.isCluster) {
    const cluster = client as Cluster;
    const dial = () =>
      catchAsking(cluster.duplicate([], clusterOptions(cluster.options.redisOptions)));
    return { label: "Redis Cluster", dial, accept };
  }
  const redis = client as Redis;
  const { sentinels, name, path, host, port } = redis.options;
  return {
    label: sentinels ? `Redis "${name}"` : `Redis at ${path ?? `${host}:${port}`}`,
    dial: sentinels ? sentinelDial(redis, timeout) : () => redis.duplicate(ONE_CONNECTION),
    accept,
  };
}

async function addressing(address: Address, timeout: number): Promise<Dialer> {
  const { Redis, Cluster } = await loadDriver("ioredis", () => import("ioredis"));
  const { host, port, db: _, path, ...shared } = address;
  const connectTimeout = Math.min(address.connectTimeout || timeout, MAX_TIMEOUT);
  /** The nodes of a cluster as last seen, since the one in the URL may be the one that fails. */
  let nodes: Array<{ host?: string | undefined; port?: number | undefined }> | undefined;
  return {
    label: `Redis at ${path ?? `${host}:${port}`}`,
    dial() {
      if (!nodes) return new Redis({ ...address, ...ONE_CONNECTION, connectTimeout });
      const options = clusterOptions({ ...shared, connectTimeout });
      return catchAsking(new Cluster([{ host, port }, ...nodes], options));
    },
    async accept(client) {
      if (client instanceof Cluster) {
        nodes = client.nodes().map(({ options }) => ({ host: options.host, port: options.port }));
        return true;
      }
      // Unlike INFO, every user may ask this.
      const hello = (await client.call("HELLO")) as unknown[];
      if (hello[hello.indexOf("mode") + 1] === "cluster") nodes = [];
      return !nodes;
    },
  };
}

/** The dialer for a URL, or for a user's own client. */
export async function dialerFor({ server, timeout }: Settings): Promise<Dialer> {
  return "duplicate" in server ? copying(server as Client, timeout) : addressing(server, timeout);
}

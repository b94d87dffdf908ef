import type { Cluster, ClusterOptions, Redis, RedisOptions } from "ioredis";
import { ignore, MAX_TIMEOUT } from "../../../base/index.js";
import { loadIoredis } from "../../optional-drivers.js";
import type { Settings } from "../options.js";
import type { Address } from "../url.js";

/** A client of one server or of a cluster. */
export type Client = Redis | Cluster;

/** Creates clients that have not connected yet. */
export interface ClientFactory {
  /** The server's name in messages. It contains no credentials. */
  readonly label: string;
  create(): Client;
  /**
   * Checks a client that has connected. False means that the server is a cluster node and the
   * client is not a cluster client. The next `create` then returns one that is.
   */
  accept(client: Client): Promise<boolean>;
}

/**
 * After a lost connection, ioredis would resend a command that may already have run, and would
 * queue other commands for as long as the server is down. These options turn that off, so that each
 * client lasts for one connection.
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
 * While a slot moves, ioredis sends `ASKING` and ignores its promise. If the connection then
 * closes, that is an unhandled rejection, which crashes the process. Ignoring it is safe, since the
 * command that follows fails too.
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

/**
 * Returns a function that creates clients which find the primary through the Sentinels of `redis`.
 */
function sentinelClientCreator(redis: Redis, timeout: number): () => Redis {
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
    // Sentinels are asked in order. One that has failed is moved to the end for the next
    // connection.
    client.on("sentinelError", () => {
      order = [...order.slice(1), ...order.slice(0, 1)];
      sentinels = order;
    });
    return client;
  };
}

/** A factory that copies the settings of the user's client. */
function factoryFromClient(client: Client, timeout: number): ClientFactory {
  const accept = async () => true;
  if (client.isCluster) {
    const cluster = client as Cluster;
    const create = () =>
      catchAsking(cluster.duplicate([], clusterOptions(cluster.options.redisOptions)));
    return { label: "Redis Cluster", create, accept };
  }
  const redis = client as Redis;
  const { sentinels, name, path, host, port } = redis.options;
  return {
    label: sentinels ? `Redis "${name}"` : `Redis at ${path ?? `${host}:${port}`}`,
    create: sentinels
      ? sentinelClientCreator(redis, timeout)
      : () => redis.duplicate(ONE_CONNECTION),
    accept,
  };
}

/** A factory for the address in a URL, which may be a single server or a node of a cluster. */
async function factoryFromAddress(address: Address, timeout: number): Promise<ClientFactory> {
  const { Redis, Cluster } = await loadIoredis();
  const { host, port, db: _, path, ...shared } = address;
  const connectTimeout = Math.min(address.connectTimeout || timeout, MAX_TIMEOUT);
  /** The nodes of a cluster as last seen, since the one in the URL may be the one that fails. */
  let nodes: Array<{ host?: string | undefined; port?: number | undefined }> | undefined;
  return {
    label: `Redis at ${path ?? `${host}:${port}`}`,
    create() {
      if (!nodes) return new Redis({ ...address, ...ONE_CONNECTION, connectTimeout });
      const options = clusterOptions({ ...shared, connectTimeout });
      return catchAsking(new Cluster([{ host, port }, ...nodes], options));
    },
    async accept(client) {
      if (client instanceof Cluster) {
        nodes = client.nodes().map(({ options }) => ({ host: options.host, port: options.port }));
        return true;
      }
      // Every user may send HELLO, whereas an ACL can forbid INFO.
      const hello = (await client.call("HELLO")) as unknown[];
      if (hello[hello.indexOf("mode") + 1] === "cluster") nodes = [];
      return !nodes;
    },
  };
}

/** The factory for a URL, or for the user's own client. */
export async function createClientFactory({ server, timeout }: Settings): Promise<ClientFactory> {
  return "duplicate" in server
    ? factoryFromClient(server as Client, timeout)
    : factoryFromAddress(server, timeout);
}

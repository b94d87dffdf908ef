import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "../faulty-proxy.js";

/** "redis" or "valkey": whichever is installed. */
const flavour = ["redis", "valkey"].find(
  (name) => spawnSync(`${name}-server`, ["--version"]).status === 0,
);

export const isRedisInstalled = flavour !== undefined;

/** Resolves to the process once it accepts connections, and rejects with its log if it exits. */
function launch(args) {
  const child = spawn(`${flavour}-server`, args, { stdio: ["ignore", "pipe", "inherit"] });
  let log = "";
  return new Promise((resolve, reject) => {
    child.stdout.on("data", (bytes) => {
      log += bytes;
      if (/Ready to accept connections|\+monitor/.test(log)) resolve(child);
    });
    child.once("exit", () => reject(new Error(`Redis did not start:\n${log}`)));
  });
}

/** Starts a dedicated server on loopback. `settings` are those of redis.conf. */
export const startRedis = (settings = {}) => startServer({ save: "", ...settings });

/** Starts a Sentinel that watches `primary` under this name, and can fail it over alone. */
export const startSentinel = (name, primary) =>
  startServer({ sentinel: [] }, `sentinel monitor ${name} 127.0.0.1 ${primary.port} 1\n`);

async function startServer(settings, configuration = "") {
  const dir = mkdtempSync(join(tmpdir(), "jobwarden-redis-"));
  const port = await freePort();
  const all = { port, dir, bind: "127.0.0.1", ...settings };
  const args = Object.entries(all).flatMap(([name, value]) => [
    `--${name}`,
    ...[value].flat().map(String),
  ]);
  const file = join(dir, "server.conf");
  writeFileSync(file, configuration);
  args.unshift(file);
  let child = await launch(args);

  async function kill() {
    if (child.exitCode !== null || child.signalCode !== null) return;
    child.kill("SIGKILL");
    await once(child, "exit");
  }

  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    /** Runs a command, and returns what it prints. */
    cli: (...words) =>
      execFileSync(`${flavour}-cli`, ["-p", port, ...words].map(String), {
        encoding: "utf8",
      }).trim(),
    kill,
    /** Kills it, if it is running, and starts it again on the same port and files. */
    async restart() {
      await kill();
      child = await launch(args);
    },
    async stop() {
      await kill();
      rmSync(dir, { recursive: true, force: true });
    },
  };
}

/** Starts a cluster whose first node has every slot, and returns its nodes. */
export async function startCluster(size = 1) {
  const nodes = [];
  for (let index = 0; index < size; index++) {
    const bus = await freePort();
    const node = await startRedis({
      "cluster-enabled": "yes",
      "cluster-port": bus,
      "cluster-announce-ip": "127.0.0.1",
    });
    if (index === 0) node.cli("CLUSTER", "ADDSLOTSRANGE", 0, 16_383);
    else nodes[0].cli("CLUSTER", "MEET", "127.0.0.1", node.port, bus);
    nodes.push(node);
  }
  while (!nodes.every((node) => node.cli("CLUSTER", "INFO").includes("cluster_state:ok"))) {
    await sleep(100);
  }
  return nodes;
}

/** The server that the whole run shares: JOBWARDEN_TEST_REDIS_URL, or one that this starts. */
export async function start() {
  const isPicked = "redis".startsWith(process.env.STORE?.toLowerCase() ?? "");
  if (!isPicked || process.env.JOBWARDEN_TEST_REDIS_URL) return undefined;
  if (!isRedisInstalled) {
    if (process.env.CI === "true") throw new Error("redis-server is not installed");
    console.warn("Skipping the Redis tests: redis-server is not installed.");
    return undefined;
  }
  const server = await startRedis();
  process.env.JOBWARDEN_TEST_REDIS_URL = server.url;
  return server.stop;
}

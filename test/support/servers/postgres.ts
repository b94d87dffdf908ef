import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import { freePort } from "../faulty-proxy.js";

/** Debian keeps each version's programs off the PATH. */
function findProgram(program) {
  const debian = "/usr/lib/postgresql";
  const versions = existsSync(debian) ? readdirSync(debian).sort((a, b) => b - a) : [];
  const folders = [
    ...(process.env.PATH ?? "").split(delimiter),
    ...versions.map((version) => join(debian, version, "bin")),
    "/usr/sbin",
  ];
  return folders.map((folder) => join(folder, program)).find(existsSync);
}

export const isPostgresInstalled = Boolean(findProgram("postgres") && findProgram("initdb"));
export const isPgBouncerInstalled = Boolean(findProgram("pgbouncer"));

/**
 * Creates a temporary folder, and returns the `spawn` options to run a program in it. PostgreSQL
 * and PgBouncer refuse to run as root, so root runs them as "nobody".
 */
function createWorkFolder() {
  const cwd = mkdtempSync(join(tmpdir(), "jobwarden-postgres-"));
  if (process.getuid?.() !== 0) return { cwd };
  const [uid, gid] = ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "nobody"])));
  chownSync(cwd, uid, gid);
  return { cwd, uid, gid };
}

/**
 * Resolves to the process once its log contains the text `ready`. Rejects with the log if the
 * process exits first.
 */
function launch(program, args, spawnOptions, ready, log) {
  const child = spawn(findProgram(program), args, {
    ...spawnOptions,
    stdio: ["ignore", "ignore", "pipe"],
  });
  const from = log.text.length;
  return new Promise((resolve, reject) => {
    const check = () => {
      if (!log.text.includes(ready, from)) return;
      child.stderr.off("data", check);
      resolve(child);
    };
    child.stderr.on("data", (bytes) => (log.text += bytes)).on("data", check);
    child.once("exit", () => reject(new Error(`${program} did not start:\n${log.text}`)));
  });
}

async function end(child, signal) {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, "exit");
}

/** Starts a dedicated server on loopback. `settings` are those of postgresql.conf. */
export async function startPostgres(settings = {}) {
  const spawnOptions = createWorkFolder();
  const init = ["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "-N"];
  await promisify(execFile)(findProgram("initdb"), init, spawnOptions);
  // Only the role "guarded" needs a password.
  const rules = "host all guarded 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n";
  writeFileSync(join(spawnOptions.cwd, "data/pg_hba.conf"), rules);
  const port = await freePort();
  // Without fsync a commit still survives a crash of the server, which is all that tests cause.
  const all = { port, listen_addresses: "127.0.0.1", unix_socket_directories: "", fsync: "off" };
  const flags = Object.entries({ ...all, ...settings }).map(
    ([name, value]) => `--${name}=${value}`,
  );
  const log = { text: "" };
  const run = () =>
    launch("postgres", ["-D", "data", ...flags], spawnOptions, "ready to accept", log);
  let child = await run();
  // An immediate shutdown: as after a crash, the next start has to recover.
  const kill = () => end(child, "SIGQUIT");

  return {
    port,
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    log,
    kill,
    /** Kills it, if it is running, and starts it again on the same port and files. */
    async restart() {
      await kill();
      child = await run();
    },
    async stop() {
      await kill();
      rmSync(spawnOptions.cwd, { recursive: true, force: true });
    },
  };
}

/** Starts PgBouncer in transaction mode, in front of a server from `startPostgres`. */
export async function startPgBouncer(server) {
  const spawnOptions = createWorkFolder();
  const port = await freePort();
  const lines = [
    "[databases]",
    `postgres = host=127.0.0.1 port=${server.port} user=postgres`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    "pool_mode = transaction",
    "default_pool_size = 3",
    // No client gets the same server connection twice in a row, so nothing can rely on session
    // state.
    "server_round_robin = 1",
  ];
  writeFileSync(join(spawnOptions.cwd, "pgbouncer.ini"), lines.join("\n"));
  const child = await launch("pgbouncer", ["pgbouncer.ini"], spawnOptions, "process up", {
    text: "",
  });
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    async stop() {
      await end(child, "SIGKILL");
      rmSync(spawnOptions.cwd, { recursive: true, force: true });
    },
  };
}

function skip(what, program) {
  if (process.env.CI === "true") throw new Error(`${program} is not installed`);
  console.warn(`Skipping the ${what} tests: ${program} is not installed.`);
}

/** The server that the whole run shares: JOBWARDEN_TEST_POSTGRES_URL, or one that this starts. */
export async function start() {
  if (!"postgresql".startsWith(process.env.STORE?.toLowerCase() ?? "")) return undefined;
  if (!isPgBouncerInstalled) skip("PgBouncer", "pgbouncer");
  if (!isPostgresInstalled) {
    skip(process.env.JOBWARDEN_TEST_POSTGRES_URL ? "PostgreSQL fault" : "PostgreSQL", "postgres");
  }
  if (!isPostgresInstalled || process.env.JOBWARDEN_TEST_POSTGRES_URL) return undefined;
  const server = await startPostgres({ max_connections: 300, autovacuum: "off" });
  process.env.JOBWARDEN_TEST_POSTGRES_URL = server.url;
  return server.stop;
}

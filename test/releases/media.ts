// For each store: how to open the sample, save it as bytes, and put those bytes back.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { postgresStore } from "jobwarden/postgres";
import { redisStore } from "jobwarden/redis";
import { sqliteStore } from "jobwarden/sqlite";
import pg from "pg";
import { loadSqlite } from "../../src/store/sqlite/connection/database.js";
import { SAMPLE_NAME } from "./sample.js";

async function withRedis(url, work) {
  const redis = new Redis(url);
  try {
    return await work(redis, await redis.keys(`{${SAMPLE_NAME}}:*`));
  } finally {
    redis.disconnect();
  }
}

/** `place` is an empty folder for SQLite, and a server's URL for the others. */
export const media = {
  "sqlite.db": {
    open: (folder, options) => sqliteStore({ ...options, path: join(folder, "jobs.db") }),
    async save(folder) {
      const db = (await loadSqlite())(join(folder, "jobs.db"));
      db.exec("VACUUM");
      db.close();
      return readFileSync(join(folder, "jobs.db"));
    },
    restore: (folder, bytes) => writeFileSync(join(folder, "jobs.db"), bytes),
  },
  "postgres.sql": {
    variable: "JOBWARDEN_TEST_POSTGRES_URL",
    open: (url, options) => postgresStore({ ...options, url, schema: SAMPLE_NAME }),
    save(url) {
      const args = [url, "--schema", SAMPLE_NAME, "--inserts", "--no-owner", "--no-privileges"];
      // Lines that start with a backslash are for psql, not the server.
      return execFileSync("pg_dump", args, { encoding: "utf8" }).replace(/^\\.*\n/gm, "");
    },
    async restore(url, bytes) {
      const client = new pg.Client(url);
      await client.connect();
      await client
        .query(`DROP SCHEMA IF EXISTS ${SAMPLE_NAME} CASCADE; ${bytes}`)
        .finally(() => client.end());
    },
  },
  "redis.json": {
    variable: "JOBWARDEN_TEST_REDIS_URL",
    open: (url, options) => redisStore({ ...options, url, prefix: SAMPLE_NAME }),
    save: (url) =>
      withRedis(url, async (redis, keys) => {
        const dump = async (key) => [
          key,
          Math.max(0, await redis.pttl(key)),
          (await redis.dumpBuffer(key)).toString("base64"),
        ];
        return JSON.stringify(await Promise.all(keys.sort().map(dump)));
      }),
    restore: (url, bytes) =>
      withRedis(url, async (redis, keys) => {
        for (const key of keys) await redis.del(key);
        for (const [key, life, dump] of JSON.parse(bytes))
          await redis.restore(key, life, Buffer.from(dump, "base64"));
      }),
  },
};

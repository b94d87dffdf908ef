// Saves the samples of a new schema version: npm run build && npx tsx test/releases/make.ts v2
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { createQueue } from "jobwarden/queue";
import { startPostgres } from "../support/servers/postgres.js";
import { startRedis } from "../support/servers/redis.js";
import { media } from "./media.js";
import { fill, fillVersion2, SAMPLE_TIME, tasks } from "./sample.js";

const [version = ""] = process.argv.slice(2);
if (!/^v\d+$/.test(version)) throw new Error("Name the version, such as v2");
// This throws if the folder exists: a released sample is never replaced.
mkdirSync(new URL(version, import.meta.url));

const folder = mkdtempSync(join(tmpdir(), "jobwarden-"));
const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
const places = { "sqlite.db": folder, "postgres.sql": postgres.url, "redis.json": redis.url };
try {
  for (const [file, { open, save }] of Object.entries(media)) {
    const clock = { now: SAMPLE_TIME };
    const store = await open(places[file], { now: () => clock.now });
    const queue = await createQueue({ store, tasks });
    await fillVersion2(queue);
    await fill(queue, store, clock);
    await queue.close();
    writeFileSync(
      new URL(`${version}/${file}.gz`, import.meta.url),
      gzipSync(await save(places[file])),
    );
  }
} finally {
  await Promise.all([postgres.stop(), redis.stop()]);
  rmSync(folder, { recursive: true });
}

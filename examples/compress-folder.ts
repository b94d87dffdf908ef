// Gzips every file of a folder into a new one, and lists them in its manifest.jsonl:
//   npx tsx examples/compress-folder.ts SOURCE TARGET
import { appendFile, mkdir, readdir, readFile, stat, writeFile } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { dirname, join, resolve } from "node:path";
import { isolate, JobwardenError, pipeline, type StageError } from "jobwarden";
import type * as work from "./compress-folder-work.js";

function refuse(problem: string): never {
  console.error(`${problem}. Usage: compress-folder SOURCE TARGET`);
  process.exit(2);
}

const [source = "", target = ""] = process.argv.slice(2).map((path) => resolve(path));
if (!target) refuse("Two folders are needed");
if (!(await stat(source).catch(() => undefined))?.isDirectory())
  refuse(`${source} is not a folder`);
if (!(await mkdir(target, { recursive: true }).catch(() => undefined))) {
  refuse(`${target} exists already, or cannot be made`);
}
const manifest = join(target, "manifest.jsonl");
await writeFile(manifest, "");

function complain(problem: string): undefined {
  console.error(problem);
  process.exitCode = 1;
}

/** The regular files under a folder of the source. Symbolic links are not followed. */
async function* walk(folder: string): AsyncGenerator<string> {
  const absolute = join(source, folder);
  if (absolute === target) return;
  const entries = await readdir(absolute, { withFileTypes: true }).catch((error) =>
    complain(error.message),
  );
  for (const entry of entries ?? []) {
    if (entry.isDirectory()) yield* walk(join(folder, entry.name));
    else if (entry.isFile()) yield join(folder, entry.name);
  }
}

const cores = availableParallelism();
const threads = isolate<typeof work>(new URL("./compress-folder-work.js", import.meta.url));

// Whole files pass through these stages, so their buffers are small: memory holds a few files a core.
const line = pipeline<string>()
  .stage(
    "read",
    async (path, { signal }) => ({ path, content: await readFile(join(source, path), { signal }) }),
    { concurrency: 4, buffer: 0 },
  )
  .stage("compress", threads.task("compress"), { concurrency: cores, buffer: cores })
  .stage(
    "write",
    async ({ gzipped, ...entry }) => {
      const file = join(target, `${entry.path}.gz`);
      await mkdir(dirname(file), { recursive: true });
      await writeFile(file, gzipped);
      return { ...entry, gzipBytes: gzipped.length };
    },
    { concurrency: 4, buffer: 0 },
  )
  .batch(100, "250ms")
  .stage("manifest", async (entries) => {
    await appendFile(manifest, entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));
    return entries;
  });

/** A file that cannot be read is skipped. Any other failure, such as a full disk, ends the run. */
function onError(error: StageError): void {
  if (error.stage !== "read") throw error;
  complain(`Skipped ${error.item}. ${error.message}`);
}

// Stopping finishes the files that are under way, so the manifest lists all that was written.
process.once("SIGINT", () => line.stop());

const total = { files: 0, bytes: 0, gzipBytes: 0 };
try {
  for await (const entries of line.run(walk(""), { ordered: false, onError })) {
    for (const { bytes, gzipBytes } of entries) {
      total.files++;
      total.bytes += bytes;
      total.gzipBytes += gzipBytes;
    }
  }
} catch (error) {
  if (!(error instanceof JobwardenError)) throw error;
  complain(error.code === "STOPPED" ? "Interrupted." : error.message);
  if (error.code === "STOPPED") process.exitCode = 130;
} finally {
  await line.stop();
  await threads.stop();
}
console.log(`Files: ${total.files}. Bytes: ${total.bytes}, compressed to ${total.gzipBytes}.`);
console.log(`Bottleneck: ${line.stats().bottleneck ?? "none"}.`);

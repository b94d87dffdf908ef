// Finds files with the same content: npm start -- [folder]
import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { lstat, readdir, stat } from "node:fs/promises";
import { join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { type BatchProgress, type Context, createPool } from "jobwarden";

interface File {
  path: string;
  size: number;
}

const SETS_SHOWN = 10;
const BAR_WIDTH = 30;
const CLEAR_LINE = process.stderr.isTTY ? "\r\x1b[K" : "";

// npm runs a script in the project's root, and says in INIT_CWD where it was typed.
const typedIn = (process.env.npm_lifecycle_event === "start" && process.env.INIT_CWD) || ".";
const installed = fileURLToPath(new URL("../node_modules", import.meta.url));
const folder = resolve(typedIn, process.argv[2] ?? installed);

const pool = createPool({ size: 8 });
const interrupt = new AbortController();
const { signal } = interrupt;
let unreadable = 0;
let barShown = "";

function say(line: string): void {
  barShown = "";
  console.error(CLEAR_LINE + line);
}

function skip(path: string, error: unknown): undefined {
  unreadable++;
  say(`Cannot read ${path}: ${(error as NodeJS.ErrnoException).code ?? error}`);
}

function drawBar({ total = 1, finished, failed }: BatchProgress): void {
  const share = (finished + failed) / total;
  const filled = "█".repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH, "░");
  const bar = `${filled} ${Math.floor(share * 100)}%`;
  if (process.stderr.isTTY && bar !== barShown) process.stderr.write(CLEAR_LINE + bar);
  barShown = bar;
}

function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${Number((bytes / 1000 ** power).toFixed(1))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** The groups of two or more items that share a key. */
function collisions<Item>(items: Item[], keyOf: (item: Item) => unknown): Item[][] {
  const groups = new Map<unknown, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()].filter((group) => group.length > 1);
}

/** Every regular file under a folder. Symbolic links are not followed. */
async function* walk(parent: string): AsyncGenerator<string> {
  signal.throwIfAborted();
  const entries = await readdir(parent, { withFileTypes: true }).catch((e) => skip(parent, e));
  for (const entry of entries ?? []) {
    if (entry.isDirectory()) yield* walk(join(parent, entry.name));
    else if (entry.isFile()) yield join(parent, entry.name);
  }
}

async function measure(path: string) {
  const stats = await lstat(path, { bigint: true }).catch((error) => skip(path, error));
  return stats && { path, size: Number(stats.size), inode: `${stats.dev}:${stats.ino}` };
}

async function hash(file: File, ctx: Context) {
  const sha256 = createHash("sha256");
  for await (const chunk of createReadStream(file.path, { signal: ctx.signal })) {
    sha256.update(chunk);
  }
  return { ...file, digest: sha256.digest("hex") };
}

async function findDuplicates(): Promise<File[][]> {
  // `stream` walks the folder only as fast as the pool works. Hard links count as one file.
  const files = new Map<string, File>();
  for await (const file of pool.stream(walk(folder), measure, { signal })) {
    if (file && file.size > 0) files.set(file.inode, file);
  }

  const suspects = collisions([...files.values()], (file) => file.size).flat();
  say(`Hashing the ${suspects.length} of ${files.size} files in ${folder} that share a size`);

  // A job for each file, so one that fails leaves the others running. The signal cancels them all.
  const jobs = pool.asyncPerformMany(suspects, hash, { signal, onProgress: drawBar });
  const hashed = await Promise.all(
    jobs.map(async (job) => {
      const outcome = await job.outcome();
      if (outcome.status === "failed") skip(job.payload.path, outcome.error);
      return outcome.status === "finished" ? [outcome.value] : [];
    }),
  );
  signal.throwIfAborted();
  return collisions(hashed.flat(), (file) => file.digest);
}

function report(sets: File[][]): void {
  const waste = (set: File[]) => set.slice(1).reduce((sum, file) => sum + file.size, 0);
  process.stderr.write(CLEAR_LINE);
  for (const set of sets.toSorted((a, b) => waste(b) - waste(a)).slice(0, SETS_SHOWN)) {
    console.log(`${set.length} copies, ${formatBytes(waste(set))} wasted`);
    for (const path of set.map((file) => relative(folder, file.path)).sort()) {
      console.log(`  ${path}`);
    }
  }
  const total = formatBytes(sets.reduce((sum, set) => sum + waste(set), 0));
  const shown = sets.length > SETS_SHOWN ? ` (the largest ${SETS_SHOWN} are shown)` : "";
  console.log(
    `Duplicate sets: ${sets.length}${shown}. Wasted: ${total}. Unreadable: ${unreadable}.`,
  );
}

if (!(await stat(folder).catch(() => undefined))?.isDirectory()) {
  console.error(`${folder} is not a folder. Usage: npm start -- [folder]`);
  process.exit(2);
}

process.on("SIGINT", () => interrupt.abort());
try {
  report(await findDuplicates());
} catch (error) {
  if (!signal.aborted) throw error;
  say(`Interrupted. Jobs cancelled: ${pool.stats().cancelled}.`);
  process.exitCode = 130;
} finally {
  await pool.stop();
}

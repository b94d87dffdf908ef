// Which files this process has open. Nothing here opens a database: closing it again would release
// every lock that the process has on it.
import { fstatSync, readdirSync, readFileSync, realpathSync, statSync } from "node:fs";

const DESCRIPTORS = process.platform === "linux" ? "/proc/self/fd" : "/dev/fd";

/** SQLite keeps a lock on this byte of the `-shm` file for as long as it has the database open. */
const OPEN_LOCK = / 128 128$/;

function orUndefined<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** A path without symbolic links, as SQLite resolves it. That of a missing file is left as it is. */
export function realPath(path: string): string {
  return orUndefined(() => realpathSync(path)) ?? path;
}

/** What identifies a file under any of its names. Undefined if it does not exist. */
export function fileId(file: string | number): string | undefined {
  const stats = orUndefined(() =>
    typeof file === "number" ? fstatSync(file, { bigint: true }) : statSync(file, { bigint: true }),
  );
  return stats && `${stats.dev}:${stats.ino}`;
}

/** This process's descriptors of a file. None on Windows, where two drivers see each other's locks. */
export function listDescriptors(path: string): number[] {
  const id = fileId(path);
  const all = id === undefined ? [] : (orUndefined(() => readdirSync(DESCRIPTORS)) ?? []);
  return all.map(Number).filter((descriptor) => fileId(descriptor) === id);
}

/** Whether no transaction holds a lock through this descriptor of a `-shm` file. Always false except on Linux. */
export function isKnownIdle(descriptor: number): boolean {
  const info = orUndefined(() => readFileSync(`/proc/self/fdinfo/${descriptor}`, "utf8"));
  return info?.match(/^lock:.*$/gm)?.every((lock) => OPEN_LOCK.test(lock)) ?? false;
}

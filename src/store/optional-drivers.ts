// Loads the drivers, which an application may not have installed. Each `import()` stands directly in a `try`
// block, because only then do bundlers accept that the package is missing.
import { createRequire } from "node:module";
import { errorMessage, JobwardenError } from "../base/index.js";

function loadError(name: string, cause: unknown, install = name): JobwardenError {
  const isMissing = /MODULE_NOT_FOUND/.test(String((cause as { code?: unknown }).code));
  const problem = isMissing ? "is not installed" : "could not be loaded";
  const message = `This store needs "${name}", which ${problem}. Run: npm install ${install}`;
  return new JobwardenError("STORE", message, { cause });
}

/**
 * `pg` and `ioredis` are CommonJS, and `require` Node's own modules. In an ES module that esbuild has bundled,
 * that fails unless there is a global `require`. This defines one in that case, and does nothing in any other.
 */
function allowRequireInBundle(): void {
  if (typeof require !== "function") return;
  try {
    require("node:os");
  } catch (error) {
    if (!errorMessage(error).startsWith("Dynamic require")) return;
    const value = createRequire(import.meta.url);
    Object.defineProperty(globalThis, "require", { value, configurable: true, writable: true });
  }
}

/** Loads `pg`, or throws an error that says how to install it. */
export async function loadPg() {
  allowRequireInBundle();
  try {
    return (await import("pg")).default;
  } catch (cause) {
    throw loadError("pg", cause);
  }
}

/** Loads `ioredis`, or throws an error that says how to install it. */
export async function loadIoredis() {
  allowRequireInBundle();
  try {
    return await import("ioredis");
  } catch (cause) {
    throw loadError("ioredis", cause);
  }
}

/** Loads `better-sqlite3` and passes it to `use`. If either fails, throws an error that says how to install it. */
export async function withBetterSqlite<T>(
  use: (Database: typeof import("better-sqlite3")) => T,
): Promise<T> {
  try {
    return use((await import("better-sqlite3")).default);
  } catch (cause) {
    throw loadError("better-sqlite3", cause, "better-sqlite3@12");
  }
}

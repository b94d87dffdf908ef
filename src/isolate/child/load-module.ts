import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";
import { errorMessage, JobwardenError, registerTsx, suggest } from "../../base/index.js";

type Export = (...args: unknown[]) => unknown;

/** The error codes that Node gives for TypeScript that it cannot run without a loader. */
const NEEDS_A_LOADER = /^ERR_(UNKNOWN_FILE_EXTENSION|UNSUPPORTED_.*(TYPESCRIPT|TYPE_STRIPPING))/;

/**
 * Falls back from work.js to work.ts, because TypeScript source refers to a module by its compiled
 * name.
 */
function resolveSourceUrl(url: string): string {
  if (!url.startsWith("file:") || existsSync(new URL(url))) return url;
  const source = url.replace(/\.([cm]?)js$/, ".$1ts");
  if (existsSync(new URL(source))) return source;
  throw new JobwardenError(
    "NOT_FOUND",
    `isolate cannot find ${fileURLToPath(url)}. If the application is bundled, ` +
      "build that module as an entry point of its own",
  );
}

/**
 * Registers tsx if it is needed. A runner does not inherit Vitest's transforms, and a thread does
 * not inherit the hooks of tsx.
 */
async function enableTypeScript(url: string): Promise<void> {
  const tsxFlag = process.execArgv.find((argument) => /(^|[=/\\])tsx($|[/\\])/.test(argument));
  const isNative = Boolean(process.features.typescript) && !process.env.VITEST;
  if (tsxFlag ? isMainThread : isNative) return;
  for (const base of [url, import.meta.url, tsxFlag ?? url]) if (await registerTsx(base)) return;
}

async function importSource(url: string): Promise<Record<string, unknown>> {
  if (/^file:.*\.[cm]?tsx?$/.test(url)) await enableTypeScript(url);
  try {
    return await import(url);
  } catch (error) {
    if (!NEEDS_A_LOADER.test(String((error as { code?: unknown } | undefined)?.code))) throw error;
    const remedy = "Install tsx (npm install --save-dev tsx), or give isolate the compiled file";
    const message = `Node ${process.version} cannot load ${url}: ${errorMessage(error)}. ${remedy}`;
    throw new JobwardenError("INVALID", message, { cause: error });
  }
}

/**
 * Imports a module. Returns a function that looks up an export by name, and throws `NOT_FOUND` if
 * there is none.
 */
export async function loadModule(url: string): Promise<(name: string) => Export> {
  const namespace = await importSource(resolveSourceUrl(url));
  // Node detects only some of a CommonJS module's named exports. The default export has all of
  // them.
  const members = [...Object.entries(namespace.default ?? {}), ...Object.entries(namespace)];
  const functions = new Map(members.filter(([, value]) => typeof value === "function"));
  return (name) => {
    const found = functions.get(name);
    if (found) return found as Export;
    const hint = suggest(name, [...functions.keys()]);
    throw new JobwardenError("NOT_FOUND", `${url} exports no function "${name}". ${hint}`);
  };
}

import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";
import { errorMessage, JobwardenError, registerTsx, suggest } from "../../base/index.js";

type Export = (...args: unknown[]) => unknown;

/** Node's codes for TypeScript that it cannot run by itself. */
const NEEDS_A_LOADER = /^ERR_(UNKNOWN_FILE_EXTENSION|UNSUPPORTED_.*(TYPESCRIPT|TYPE_STRIPPING))/;

/** TypeScript calls work.ts "work.js", so that is what a URL says before the code is compiled. */
function sourceOf(url: string): string {
  if (!url.startsWith("file:") || existsSync(new URL(url))) return url;
  const source = url.replace(/\.([cm]?)js$/, ".$1ts");
  if (existsSync(new URL(source))) return source;
  throw new JobwardenError(
    "NOT_FOUND",
    `isolate cannot find ${fileURLToPath(url)}. If the application is bundled, ` +
      "build that module as an entry point of its own",
  );
}

/** Neither Vitest's transforms nor, in a thread, the hooks of tsx reach a runner by themselves. */
async function enableTypeScript(url: string): Promise<void> {
  const tsxFlag = process.execArgv.find((word) => /(^|[=/\\])tsx($|[/\\])/.test(word));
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

/** Imports a module. Returns the function that finds one of its exports, or throws `NOT_FOUND`. */
export async function loadModule(url: string): Promise<(name: string) => Export> {
  const namespace = await importSource(sourceOf(url));
  // Node sees only some of a CommonJS module's exports by name. All are on its default export.
  const members = [...Object.entries(namespace.default ?? {}), ...Object.entries(namespace)];
  const functions = new Map(members.filter(([, value]) => typeof value === "function"));
  return (name) => {
    const found = functions.get(name);
    if (found) return found as Export;
    const hint = suggest(name, [...functions.keys()]);
    throw new JobwardenError("NOT_FOUND", `${url} exports no function "${name}". ${hint}`);
  };
}

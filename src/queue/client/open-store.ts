import { JobwardenError } from "../../base/index.js";
import type { Store } from "../../store/index.js";

/** The store that a queue uses unless told otherwise. */
export const DEFAULT_STORE = "sqlite:jobwarden.db";

/** The options of `createQueue` that it passes on to a store. One that is left out may be set in the URL. */
interface OpenOptions {
  create?: boolean;
  migrate?: boolean;
}

type Opener = (url: string, options: OpenOptions) => Promise<Store>;

async function openSqlite(url: string, options: OpenOptions): Promise<Store> {
  const { sqliteStore } = await import("../../store/sqlite/index.js");
  const [, path, query] = /^sqlite:(?:\/\/(?=\/))?([^?]*)(?:\?(.*))?$/s.exec(url) ?? [];
  const flags: Record<string, boolean> = { true: true, false: false };
  const settings = [...new URLSearchParams(query)].map(([key, value]) => [
    key,
    flags[value] ?? value,
  ]);
  return sqliteStore({ ...Object.fromEntries(settings), path, ...options });
}

const openPostgres: Opener = async (url, options) =>
  (await import("../../store/postgres/index.js")).postgresStore({ url, ...options });

const openRedis: Opener = async (url, options) =>
  (await import("../../store/redis/index.js")).redisStore({ url, ...options });

/** By scheme. Each store is loaded only when it is asked for. */
const OPENERS = new Map<string, Opener>([
  ["memory", async () => (await import("../../store/memory/index.js")).memoryStore()],
  ["sqlite", openSqlite],
  ["postgres", openPostgres],
  ["postgresql", openPostgres],
  ["redis", openRedis],
  ["rediss", openRedis],
]);

/** Opens the store at a URL. */
export async function openStore(url: string, options: OpenOptions): Promise<Store> {
  const scheme = /^([a-z]+):/.exec(url)?.[1];
  const open = OPENERS.get(scheme ?? "");
  if (open) return open(url, options);
  // The URL may have a password in it, so only its scheme is repeated.
  const known = [...OPENERS.keys()].map((each) => `${each}:`).join(", ");
  const problem = scheme ? `has the unknown scheme "${scheme}:"` : "has no scheme";
  throw new JobwardenError(
    "INVALID",
    `The store's URL ${problem}. It must begin with one of ${known}`,
  );
}

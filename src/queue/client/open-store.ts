import { JobwardenError } from "../../base/index.js";
import type { Store } from "../../store/index.js";

/** The store that a queue uses unless told otherwise. */
export const DEFAULT_STORE = "sqlite:jobwarden.db";

type Opener = (url: string, create: boolean) => Promise<Store>;

async function openSqlite(url: string, create: boolean): Promise<Store> {
  const { sqliteStore } = await import("../../store/sqlite/index.js");
  const [, path, query] = /^sqlite:(?:\/\/(?=\/))?([^?]*)(?:\?(.*))?$/s.exec(url) ?? [];
  const flags: Record<string, boolean> = { true: true, false: false };
  const settings = [...new URLSearchParams(query)].map(([key, value]) => [
    key,
    flags[value] ?? value,
  ]);
  return sqliteStore({ ...Object.fromEntries(settings), path, create });
}

const openPostgres: Opener = async (url, create) =>
  (await import("../../store/postgres/index.js")).postgresStore({ url, create });

const openRedis: Opener = async (url, create) =>
  (await import("../../store/redis/index.js")).redisStore({ url, create });

/** By scheme. Each store is loaded only when it is asked for. */
const OPENERS = new Map<string, Opener>([
  ["memory", async () => (await import("../../store/memory/index.js")).memoryStore()],
  ["sqlite", openSqlite],
  ["postgres", openPostgres],
  ["postgresql", openPostgres],
  ["redis", openRedis],
  ["rediss", openRedis],
]);

/** Opens the store at a URL. Unless `create` is set, a missing one is `NOT_FOUND`. */
export async function openStore(url: string, create: boolean): Promise<Store> {
  const scheme = /^([a-z]+):/.exec(url)?.[1];
  const open = OPENERS.get(scheme ?? "");
  if (open) return open(url, create);
  // The URL may have a password in it, so only its scheme is repeated.
  const known = [...OPENERS.keys()].map((each) => `${each}:`).join(", ");
  const problem = scheme ? `has the unknown scheme "${scheme}:"` : "has no scheme";
  throw new JobwardenError(
    "INVALID",
    `The store's URL ${problem}. It must begin with one of ${known}`,
  );
}

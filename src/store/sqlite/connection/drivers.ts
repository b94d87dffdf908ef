// Each driver has a copy of SQLite of its own. This finds the ones that the process has loaded.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { basename } from "node:path";
import type BetterSqlite from "better-sqlite3";
import { JobwardenError } from "../../../base/index.js";
import { withBetterSqlite } from "../../optional-drivers.js";
import type { SqliteConnection } from "./database.js";

/** The drivers that a store can open a file with. */
export type DriverName = "better-sqlite3" | "node:sqlite";

/** One copy of SQLite. */
export interface Driver {
  name: DriverName;
  /** Differs between two installed copies of a package, and is the same in every thread. */
  id: string;
  open(path: string, readOnly?: boolean): SqliteConnection;
}

/** The drivers that the application may be using. */
export interface Drivers {
  /** The driver that the user has asked for. */
  named: DriverName | undefined;
  /** The drivers that a store can open a file with. The one that the application most likely uses is first. */
  usable: [Driver, ...Driver[]];
  /** The names of loaded drivers that a store cannot open a file with. */
  unusable: string[];
  /** False if every driver in `usable` was loaded by a store, so the application may use none of them. */
  isUsedByApplication: boolean;
}

const require = createRequire(process.execPath);

const BETTER_SQLITE_FOLDER = /^(.*[\\/]better-sqlite3)[\\/](?:lib[\\/]index\.js|.*\.node)$/;

/** A word in the package or file name of an addon that has a copy of SQLite. `query_engine` is Prisma's. */
const SQLITE_ADDON = /[\w-]*(?:sqlite|libsql|sqlcipher|turso|query_engine)[\w-]*/;

/** The ids of the drivers that were loaded by a store, and not by the application. */
const loadedByStores = new Set<string>();

/** The modules of this thread and, on Linux, the addons of every thread. */
function listLoadedFiles(): string[] {
  const modules = Object.keys(require.cache);
  try {
    return modules.concat(readFileSync("/proc/self/maps", "utf8").match(/\/.*\.node$/gm) ?? []);
  } catch {
    return modules;
  }
}

/** An addon's path without the application's own folders, whose names could match `SQLITE_ADDON` by chance. */
function toAddonName(file: string): string {
  const start = file.lastIndexOf("node_modules");
  return start < 0 ? basename(file) : file.slice(start);
}

function isNodeSqliteLoaded(): boolean {
  const { moduleLoadList } = process as { moduleLoadList?: string[] };
  return moduleLoadList?.includes("NativeModule sqlite") ?? false;
}

/** Undefined before Node 22.16, whose driver is missing or cannot tell whether a transaction is open. */
function loadNodeSqlite(): Driver | undefined {
  const builtIn = process.getBuiltinModule("node:sqlite");
  if (!builtIn) return undefined;
  const open = (path: string, readOnly = false) => new builtIn.DatabaseSync(path, { readOnly });
  const probe = open(":memory:");
  const isUsable = probe.isTransaction === false;
  probe.close();
  return isUsable ? { name: "node:sqlite", id: "node:sqlite", open } : undefined;
}

/** Throws if the addon was built for another version of Node. */
function toBetterSqliteDriver(Database: typeof BetterSqlite, id: string): Driver {
  const open = (path: string, readonly = false) => new Database(path, { readonly, timeout: 0 });
  open(":memory:").close();
  return { name: "better-sqlite3", id, open };
}

function findBetterSqliteFolders(files: string[]): string[] {
  return [...new Set(files.flatMap((file) => BETTER_SQLITE_FOLDER.exec(file)?.[1] ?? []))];
}

function findLoadedBetterSqlites(files: string[]): Driver[] {
  return findBetterSqliteFolders(files).flatMap((folder) => {
    try {
      return toBetterSqliteDriver(require(folder), folder);
    } catch {
      // A copy that cannot be loaded has no file open either.
      return [];
    }
  });
}

function importBetterSqlite(): Promise<Driver> {
  return withBetterSqlite((Database) => {
    const isThisCopy = (folder: string) =>
      require.cache[require.resolve(folder)]?.exports === Database;
    const folder = findBetterSqliteFolders(Object.keys(require.cache)).find(isThisCopy);
    return toBetterSqliteDriver(Database, folder ?? "better-sqlite3");
  });
}

/** An application that has installed better-sqlite3 is likely to use it, so that comes first. */
async function loadNewDriver(name: DriverName | undefined): Promise<Driver> {
  try {
    if (name !== "node:sqlite") return await importBetterSqlite();
  } catch (error) {
    const builtIn = name === undefined && loadNodeSqlite();
    if (builtIn) return builtIn;
    throw error;
  }
  const builtIn = loadNodeSqlite();
  if (builtIn) return builtIn;
  throw new JobwardenError("STORE", 'The driver "node:sqlite" needs Node 22.16 or later');
}

/** Finds the loaded drivers, or only those called `name` if that is given. If there is none, it loads one. */
export async function findDrivers(name: DriverName | undefined): Promise<Drivers> {
  const files = listLoadedFiles();
  const builtIn = isNodeSqliteLoaded() ? loadNodeSqlite() : undefined;
  const loaded = [...findLoadedBetterSqlites(files), ...(builtIn ? [builtIn] : [])]
    .filter((driver) => driver.name === (name ?? driver.name))
    .sort((a, b) => Number(loadedByStores.has(a.id)) - Number(loadedByStores.has(b.id)));
  const unusable = files
    .filter((file) => file.endsWith(".node") && !BETTER_SQLITE_FOLDER.test(file))
    .flatMap((file) => SQLITE_ADDON.exec(toAddonName(file))?.[0] ?? []);
  if (isNodeSqliteLoaded() && !builtIn) unusable.push("node:sqlite");
  const [first = await loadNewDriver(name), ...rest] = loaded;
  if (loaded.length === 0) loadedByStores.add(first.id);
  return {
    named: name,
    usable: [first, ...rest],
    // A user who names the driver has said which one has the file open.
    unusable: name ? [] : [...new Set(unusable)],
    isUsedByApplication: !loadedByStores.has(first.id),
  };
}

/** The driver with this id, which a store in some thread has loaded. Undefined if it cannot be used here. */
export function findDriverById(id: string, { named, usable }: Drivers): Driver | undefined {
  const known = usable.find((driver) => driver.id === id);
  return known ?? (id === "node:sqlite" && !named ? loadNodeSqlite() : undefined);
}

// POSIX locks belong to a process, so two copies of SQLite in one process do not see each other's.
// Both can write at once, and the one that closes first deletes the log that the other still writes to.
// So a process must open a file with one driver only.
//
// All connections of one copy share one descriptor of the database's `-shm` file. The number of those
// descriptors is therefore the number of copies that use the database.
import { getEnvironmentData, setEnvironmentData } from "node:worker_threads";
import { JobwardenError } from "../../../base/index.js";
import type { SqliteConnection } from "./database.js";
import { fileId, isKnownIdle, listDescriptors, realPath } from "./descriptors.js";
import { type Driver, type Drivers, findDriverById } from "./drivers.js";

const ADVICE =
  "Two SQLite drivers on one file in one process lose committed rows. Pass your own connection to sqliteStore, " +
  "name its driver with ?driver=better-sqlite3 or ?driver=node:sqlite, or give the queue a file of its own.";

/** A connection of the wrong driver. It stays open, since closing it would release the other driver's locks. */
interface UnusedConnection {
  file: string | undefined;
  driver: Driver;
  connection: SqliteConnection;
  shmDescriptor: number | undefined;
}

const unusedConnections = new Set<UnusedConnection>();

/**
 * How many stores have a file open, and with which driver. It is kept in Node's environment data, which other
 * copies of this package and new threads can read.
 */
type OpenStores = { driver: string; count: number } | undefined;

const toOpenStoresKey = (file: string | undefined) => `jobwarden:sqlite:${file}`;

/** Records that a store has opened or closed a file, so that the next one uses the same driver. */
export function countOpenStore(file: string | undefined, driver: Driver, change: 1 | -1): void {
  const count = ((getEnvironmentData(toOpenStoresKey(file)) as OpenStores)?.count ?? 0) + change;
  setEnvironmentData(toOpenStoresKey(file), count > 0 ? { driver: driver.id, count } : undefined);
}

/** One descriptor for each copy of SQLite that uses the database in WAL mode. */
export function listShmDescriptors(path: string): number[] {
  const unused = [...unusedConnections].map(({ shmDescriptor }) => shmDescriptor);
  return listDescriptors(`${realPath(path)}-shm`).filter((each) => !unused.includes(each));
}

/** Prints a warning that a file may be open with two drivers, with the remedy. */
export function warnAboutDrivers(problem: string): void {
  process.emitWarning(`${problem} ${ADVICE}`, {
    type: "JobwardenWarning",
    code: "JOBWARDEN_SQLITE_DRIVER",
  });
}

/** The error for a file that may be open with two drivers, with the remedy. */
export function createDriverError(problem: string): JobwardenError {
  return new JobwardenError("STORE", `${problem} ${ADVICE}`);
}

/** Reads, so that the connection takes the shared lock that it keeps in WAL mode. Returns whether it could. */
function tryToRead(connection: SqliteConnection): boolean {
  try {
    connection.exec("PRAGMA schema_version");
    return true;
  } catch {
    return false;
  }
}

/**
 * Closes a connection without harming a second driver. A read-only connection takes its place: while
 * that is open SQLite keeps the log and the locks, and being read-only it cannot delete the log at exit.
 */
export function closeBesideOtherDriver(path: string, given: UnusedConnection): void {
  unusedConnections.add(given);
  let readOnly: SqliteConnection;
  try {
    readOnly = given.driver.open(path, true);
  } catch {
    return;
  }
  unusedConnections.add({ ...given, connection: readOnly });
  if (!tryToRead(readOnly)) return;
  given.connection.close();
  unusedConnections.delete(given);
}

/** Whether this driver is the one that has the database open. If it is, a new connection adds no descriptor. */
function isAlreadyUsing(driver: Driver, path: string): boolean {
  const before = listShmDescriptors(path);
  const connection = driver.open(path, true);
  tryToRead(connection);
  const shmDescriptor = listShmDescriptors(path).find((each) => !before.includes(each));
  if (shmDescriptor === undefined) connection.close();
  else unusedConnections.add({ file: fileId(path), driver, connection, shmDescriptor });
  return shmDescriptor === undefined;
}

function listUnusedConnections(path: string): UnusedConnection[] {
  const id = fileId(path);
  return [...unusedConnections].filter(({ file }) => file === id);
}

/** The driver that has the file open in this process or, if none has, the one most likely to open it. */
export function chooseDriver(
  path: string,
  label: string,
  drivers: Drivers,
  isShared: boolean,
): Driver {
  const { usable, unusable, isUsedByApplication } = drivers;
  const copies = listShmDescriptors(path);
  for (const unused of copies.length === 0 ? listUnusedConnections(path) : []) {
    unused.connection.close();
    unusedConnections.delete(unused);
  }
  const onlyUnusable = isUsedByApplication ? "" : unusable.join(" and ");
  if (listDescriptors(path).length === 0) {
    if (isShared && onlyUnusable)
      warnAboutDrivers(
        `${label} is shared, and this process has loaded ${onlyUnusable}, which the queue cannot open it with.`,
      );
    return usable[0];
  }

  const isOpen = `${label} is already open in this process`;
  const stores = getEnvironmentData(toOpenStoresKey(fileId(path))) as OpenStores;
  if (copies.length > 1) throw createDriverError(`${isOpen}, with more than one driver.`);
  if (stores) {
    const driver = findDriverById(stores.driver, drivers);
    if (driver) return driver;
    throw createDriverError(`${isOpen}, by a queue that uses another driver.`);
  }
  if (onlyUnusable) throw createDriverError(`${isOpen}, probably with ${onlyUnusable}.`);
  const isAmbiguous = usable.length + unusable.length > 1;
  const unknownDriver = `${isOpen}, and the queue cannot tell with which driver.`;
  if (copies.length === 0) {
    if (isAmbiguous) warnAboutDrivers(`${unknownDriver} It uses ${usable[0].name}.`);
    return usable[0];
  }
  // Trying the wrong driver rebuilds the log's index, which would damage a transaction in progress.
  if (isAmbiguous && !copies.every(isKnownIdle)) throw createDriverError(unknownDriver);
  const wrong = listUnusedConnections(path).map(({ driver }) => driver.id);
  const driver = usable.find((each) => !wrong.includes(each.id) && isAlreadyUsing(each, path));
  if (driver) return driver;
  throw createDriverError(`${isOpen}, with another driver.`);
}

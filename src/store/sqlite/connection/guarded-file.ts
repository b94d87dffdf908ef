import { fstatSync } from "node:fs";
import { JobwardenError, realNow } from "../../../base/index.js";
import type { SqliteConnection } from "./database.js";
import { fileId, realPath } from "./descriptors.js";
import {
  chooseDriver,
  closeBesideOtherDriver,
  countOpenStore,
  createDriverError,
  listShmDescriptors,
  warnAboutDrivers,
} from "./driver-choice.js";
import type { Driver, Drivers } from "./drivers.js";

/** The time between two counts of descriptors: at least `min` ms, and `costMultiple` times what the last one took. */
const RECOUNT_INTERVAL = { min: 1000, costMultiple: 200 };

/** The files whose connection is open. */
const openFiles = new Set<GuardedFile>();

/** A file that the store opens itself. The store stops using it if this process opens it with a second driver. */
export class GuardedFile {
  readonly connection: SqliteConnection;
  readonly #path: string;
  readonly #id: string | undefined;
  readonly #label: string;
  readonly #driver: Driver;
  #shmDescriptor: number | undefined;
  #shmChangedAt: number | undefined;
  #nextCountAt = 0;
  #failure: JobwardenError | undefined;

  constructor(path: string, label: string, drivers: Drivers, isShared: boolean) {
    // Check the other stores of this file first. If one has lost its log, a new connection would share its state.
    const id = fileId(path);
    for (const other of openFiles) if (other.#id === id) other.#inspect(true);
    this.#driver = chooseDriver(path, label, drivers, isShared);
    this.connection = this.#driver.open(path);
    this.#path = realPath(path);
    this.#id = fileId(path);
    this.#label = label;
    openFiles.add(this);
    countOpenStore(this.#id, this.#driver, 1);
  }

  /** Starts to watch for a second driver. Call it once the connection has read the file in WAL mode. */
  startChecking(): void {
    const [own, second] = listShmDescriptors(this.#path);
    if (second !== undefined) throw this.#stop(this.#secondDriverProblem());
    this.#shmDescriptor = own;
  }

  /**
   * Throws if the file is no longer safe to use. That usually costs one system call. Now and then, and
   * always with `mustCount`, it also counts the process's descriptors of the file.
   */
  check(mustCount = false): void {
    this.#inspect(mustCount);
    if (this.#failure) throw this.#failure;
  }

  /** Closes the connection, without releasing the locks or deleting the log of a second driver. */
  close(): void {
    if (this.#failure) return;
    const problem = this.#findProblem(true);
    if (problem === undefined || this.#isDeleted) this.#close();
    else {
      this.#stop(problem);
      warnAboutDrivers(problem);
    }
  }

  get #isDeleted(): boolean {
    return fileId(this.#path) !== this.#id;
  }

  /** Stops using the file if it is no longer safe to use. */
  #inspect(mustCount: boolean): void {
    if (this.#failure || this.#shmDescriptor === undefined) return;
    const problem = this.#findProblem(mustCount);
    if (problem === undefined) return;
    if (this.#isDeleted) {
      this.#failure = new JobwardenError("STORE", `${this.#label} was deleted while it was open`);
      this.#close();
    } else this.#stop(problem);
  }

  #findProblem(mustCount: boolean): string | undefined {
    const shm = this.#shmDescriptor === undefined ? undefined : fstatSync(this.#shmDescriptor);
    if (shm?.nlink === 0) {
      const cause =
        "That happens if this process opens and closes the file with another driver, or with node:fs.";
      return `${this.#label} had its log deleted, so the queue has stopped using it. ${cause}`;
    }
    // A second driver truncates the `-shm` file as it opens it, unless another process has that open.
    const start = realNow();
    if (!mustCount && shm?.ctimeMs === this.#shmChangedAt && start < this.#nextCountAt)
      return undefined;
    const copies = listShmDescriptors(this.#path);
    const { min, costMultiple } = RECOUNT_INTERVAL;
    this.#shmChangedAt = shm?.ctimeMs;
    this.#nextCountAt = start + Math.max(min, (realNow() - start) * costMultiple);
    const own = this.#shmDescriptor ?? copies[0];
    return copies.some((each) => each !== own) ? this.#secondDriverProblem() : undefined;
  }

  #secondDriverProblem(): string {
    return `${this.#label} is open with a second driver in this process, so the queue, which had opened it with ${this.#driver.name}, has stopped using it.`;
  }

  #stop(problem: string): JobwardenError {
    this.#failure = createDriverError(problem);
    this.#unregister();
    closeBesideOtherDriver(this.#path, {
      file: this.#id,
      driver: this.#driver,
      connection: this.connection,
      shmDescriptor: this.#shmDescriptor,
    });
    return this.#failure;
  }

  #close(): void {
    this.#unregister();
    this.connection.close();
  }

  #unregister(): void {
    openFiles.delete(this);
    countOpenStore(this.#id, this.#driver, -1);
  }
}

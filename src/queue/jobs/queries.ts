import {
  type Check,
  type Checked,
  invalid,
  isPlainObject,
  JobwardenError,
  listOf,
  oneOf,
  readOptions,
  record,
  text,
  wholeNumber,
} from "../../base/index.js";
import { JOB_STATES, type JobState, type Key, key } from "../../job/index.js";
import type { JobRecord, JobFilter as StoreFilter } from "../../store/index.js";
import { readJobs } from "../client/job-reader.js";
import type { StoreClient } from "../client/store-client.js";
import { escapeKey, jobId, name } from "../format/names.js";
import type { TaskRegistry } from "../tasks/registry.js";
import { type JobInfo, toJobInfo } from "./job-info.js";

/** Jobs that match every field given. A list matches any of its items. */
export interface JobFilter {
  ids?: readonly string[] | undefined;
  /** Only those with a lower id: the way to the next page. */
  before?: string | undefined;
  states?: readonly JobState[] | undefined;
  queues?: readonly string[] | undefined;
  tasks?: readonly string[] | undefined;
  /** Has a note with one of these names. */
  notes?: readonly string[] | undefined;
  /** The id of a batch. */
  batch?: string | undefined;
  /** Has one of these as its `key`. */
  keys?: ReadonlyArray<Key> | undefined;
  /** Has one of these as its `unique` key, whatever its task. */
  unique?: ReadonlyArray<Key> | undefined;
}

/** Some of the jobs that match a filter, newest first. */
export interface JobPage {
  jobs: JobInfo[];
  /** How many match, on all pages. */
  total: number;
  /** The `before` for the next page, if there is one. */
  next: string | undefined;
}

/** Await it for one page, or loop over it with `for await` for every match. */
export interface JobList extends PromiseLike<JobPage>, AsyncIterable<JobInfo> {}

const noteName: Check<string> = (value, what) =>
  escapeKey(value === "" ? "" : text(value, what), what);

const storedKey: Check<string> = (value, what) => escapeKey(key(value, what), what);

const filterChecks = {
  ids: listOf(jobId),
  before: jobId,
  states: listOf(oneOf(JOB_STATES)),
  queues: listOf(name),
  tasks: listOf(name),
  notes: listOf(noteName),
  batch: name,
  keys: listOf(storedKey),
  unique: listOf(storedKey),
};

/** A `JobFilter`, checked. */
export type Selection = StoreFilter & { before?: number };

function toSelection({ unique, ...rest }: Checked<typeof filterChecks>): Selection {
  return unique ? { ...rest, uniqueKeys: unique } : rest;
}

/**
 * Checks the `JobFilter` of a bulk change. A filter whose fields are all undefined by accident must
 * not match every job.
 */
export function readChangeFilter(where: string, filter: unknown): Selection {
  const named = Object.keys(record(filter, `${where}: filter`));
  // A promise or a map has no fields of its own either.
  if (named.length === 0 && !isPlainObject(filter)) {
    throw invalid(`${where}: filter`, "a plain object", filter);
  }
  const selection = toSelection(readOptions(where, filter, filterChecks));
  if (named.length === 0 || Object.keys(selection).length > 0) return selection;
  const problem = `the filter has only undefined fields (${named.join(", ")}), so it would match every job`;
  throw new JobwardenError("INVALID", `${where}: ${problem}. If you mean every job, pass {}`);
}

/** A page ends early once its jobs have this many characters of stored values. */
const MAX_PAGE_SIZE = 128 * 1024 * 1024;

function storedLength({ input, result, notes, steps, errors }: JobRecord): number {
  const pairs = [...notes, ...steps].map(([, json]) => json);
  const texts = [input, result, ...pairs, ...errors.map(({ error }) => error)];
  return texts.reduce((sum, text) => sum + (text?.length ?? 0), 0);
}

/** Finds and reads jobs. */
export class JobQueries {
  readonly #client: StoreClient;
  readonly #tasks: TaskRegistry;

  constructor(client: StoreClient, tasks: TaskRegistry) {
    this.#client = client;
    this.#tasks = tasks;
  }

  /** Reads the jobs with these ids, leaving out those that do not exist. */
  async infos(ids: readonly number[]): Promise<JobInfo[]> {
    const infos: JobInfo[] = [];
    for await (const info of this.#each(ids)) infos.push(info);
    return infos;
  }

  /** The ids of all matches, newest first, a page at a time. */
  async *pages({ before, ...filter }: Selection, size = 500): AsyncGenerator<number[]> {
    this.#refuseUnsupported(filter);
    for (let below = before ?? null; ; ) {
      const from = below;
      const ids = await this.#client.retrying((store) => store.list(filter, from, size));
      if (ids.length > 0) yield ids;
      if (ids.length < size) return;
      below = ids.at(-1) ?? null;
    }
  }

  /** The ids of all matches, oldest first. */
  async ids(selection: Selection): Promise<number[]> {
    const pages: number[][] = [];
    for await (const page of this.pages(selection)) pages.push(page);
    return pages.flat().reverse();
  }

  list(given: unknown): JobList {
    const { limit = 100, ...filter } = readOptions("jobs", given, {
      ...filterChecks,
      limit: wholeNumber(1),
    });
    const selection = toSelection(filter);
    const queries = this;
    return {
      // biome-ignore lint/suspicious/noThenProperty: a list is meant to be awaited
      then: (onPage, onError) => this.#page(selection, limit).then(onPage, onError),
      async *[Symbol.asyncIterator]() {
        for await (const ids of queries.pages(selection, limit)) yield* queries.#each(ids);
      },
    };
  }

  /** A store that does not know a field would ignore it, and match too many jobs. */
  #refuseUnsupported({ keys, uniqueKeys }: StoreFilter): void {
    if (keys || uniqueKeys) this.#client.requireVersion2("Finding jobs by keys or unique");
  }

  async *#each(ids: readonly number[]): AsyncGenerator<JobInfo> {
    for await (const { jobs, now } of readJobs(this.#client.retrying, ids)) {
      for (const job of jobs) yield toJobInfo(job, now, this.#tasks.find(job.task));
    }
  }

  async #page({ before, ...filter }: Selection, limit: number): Promise<JobPage> {
    this.#refuseUnsupported(filter);
    const [ids, counts] = await Promise.all([
      this.#client.retrying((store) => store.list(filter, before ?? null, limit + 1)),
      this.#client.retrying((store) => store.count(filter)),
    ]);
    const total = Object.values(counts).reduce((sum, count) => sum + count);
    const jobs: JobInfo[] = [];
    let size = 0;
    for await (const answer of readJobs(this.#client.retrying, ids.slice(0, limit))) {
      for (const job of answer.jobs) {
        if (size > MAX_PAGE_SIZE) return { jobs, total, next: jobs.at(-1)?.id };
        size += storedLength(job);
        jobs.push(toJobInfo(job, answer.now, this.#tasks.find(job.task)));
      }
    }
    return { jobs, total, next: ids.length > limit ? String(ids[limit - 1]) : undefined };
  }
}

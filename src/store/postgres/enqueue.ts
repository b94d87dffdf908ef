// Encodes insertions for routines/operations/enqueue.sql, and decodes its answer.
import { type Inserted, type Insertion, type NewJob, STEP } from "../index.js";
import { MAX_MESSAGE_BYTES, tooLargeError } from "./driver.js";

/**
 * Jobs that one INSERT can add together, because none of them depends on how another is merged into
 * a duplicate. The flags let the server skip work that none of the jobs needs.
 */
interface RowSet {
  jobs: object[];
  hasNames?: true;
  hasPeriods?: true;
  hasNotes?: true;
  hasKeys?: true;
  hasParents?: true;
}

/**
 * A job as `add_jobs` reads it. Nulls and defaults are left out, so the server need not parse them.
 */
function toRow(job: NewJob, offset: number): object {
  const { key, parents, siblings, notes } = job;
  return {
    task: job.task,
    queue: job.queue,
    input: job.input ?? undefined,
    priority: job.priority || undefined,
    policy: job.policy ?? undefined,
    meta: job.meta ?? undefined,
    lax: job.lax || undefined,
    key: key?.name,
    key_concurrency: key?.concurrency,
    key_limit: key?.rate?.limit,
    key_per: key?.rate?.per,
    unique_name: job.unique ?? undefined,
    mode: job.unique === null ? undefined : job.uniqueMode,
    unique_for: job.unique === null ? undefined : job.uniqueFor,
    batch: job.batch ?? undefined,
    maker: job.maker ?? undefined,
    run_at: job.runAt ?? undefined,
    expires: job.expires ?? undefined,
    notes: notes.length > 0 ? Object.fromEntries(notes) : undefined,
    parent_count: parents.length + siblings.length || undefined,
    parents: parents.length > 0 ? parents : undefined,
    siblings: siblings.length > 0 ? siblings.map((index) => index + offset) : undefined,
  };
}

/**
 * Insertions that the server applies as one. A chunk has either a single insertion that the server
 * may refuse, or any number that it cannot refuse.
 */
class Chunk {
  readonly #conditions: object | undefined;
  readonly #rowSets: RowSet[] = [];
  readonly #namesInRowSet = new Set<string>();
  /** Where each insertion's jobs begin and end. */
  readonly #spans: Array<[from: number, to: number]> = [];
  #size = 0;

  constructor(conditions: object | undefined) {
    this.#conditions = conditions;
  }

  add(jobs: NewJob[]): void {
    const from = this.#size;
    this.#size += jobs.length;
    this.#spans.push([from, this.#size]);
    for (const job of jobs) {
      const rowSet = this.#chooseRowSet(job);
      rowSet.jobs.push(toRow(job, from));
      if (job.unique !== null) this.#namesInRowSet.add(job.unique);
      if (job.unique !== null) rowSet.hasNames = true;
      if (job.uniqueFor) rowSet.hasPeriods = true;
      if (job.notes.length > 0) rowSet.hasNotes = true;
      if (job.key) rowSet.hasKeys = true;
      if (job.parents.length + job.siblings.length > 0) rowSet.hasParents = true;
    }
  }

  /** Splits the server's answer for the chunk into an answer for each insertion. */
  split(answer: Inserted): Inserted[] {
    if ("refused" in answer || this.#spans.length === 1) return [answer];
    const existing = new Set(answer.existing);
    return this.#spans.map(([from, to]) => {
      const ids = answer.ids.slice(from, to);
      return { ids, existing: [...ids.keys()].filter((index) => existing.has(from + index)) };
    });
  }

  toJSON(): object {
    return { ...this.#conditions, size: this.#size, rowSets: this.#rowSets };
  }

  /**
   * The row set to which a job is added. The server merges all duplicates of a row set before it
   * inserts any job. So a debounce starts a new row set after jobs with keys, or its duplicate
   * would get a turn at the key ahead of them.
   */
  #chooseRowSet({ unique, uniqueMode }: NewJob): RowSet {
    const last = this.#rowSets.at(-1);
    const conflicts =
      unique !== null &&
      (this.#namesInRowSet.has(unique) || (uniqueMode === "debounce" && last?.hasKeys));
    if (last && !conflicts && last.jobs.length < STEP) return last;
    const rowSet = { jobs: [] };
    this.#rowSets.push(rowSet);
    this.#namesInRowSet.clear();
    return rowSet;
  }
}

/** The conditions that can make the server refuse an insertion. Undefined if it has none. */
function getConditions({ jobs, step, schedule }: Insertion): object | undefined {
  const parents = new Set<number>();
  for (const job of jobs) for (const parent of job.parents) parents.add(parent);
  if (step || schedule || parents.size > 0) return { step, schedule, parents: [...parents] };
  return undefined;
}

/** What the `enqueue` routine answers. If `chunks` is missing, nothing was added. */
export interface EnqueueAnswer {
  /** The positions of the insertions that would have to wait for a user's transaction. */
  busy: number[];
  chunks?: Inserted[];
}

/**
 * Builds the arguments of the `enqueue` routine, and a function that decodes its answer. The
 * insertions at the positions in `busy` are left out.
 */
export function packEnqueue(
  insertions: Insertion[],
  busy: number[],
): { args: { busy: number[] }; unpack(answers: Inserted[]): Inserted[] } {
  const leftOut = new Set(busy);
  const chunks: Chunk[] = [];
  const names: Array<[position: number, names: string[]]> = [];
  let needsGraphLock = false;
  let textLength = 0;
  let shared: Chunk | undefined;
  for (const [position, insertion] of insertions.entries()) {
    if (leftOut.has(position)) continue;
    const conditions = getConditions(insertion);
    const chunk = (!conditions && shared) || new Chunk(conditions);
    if (chunk !== shared) chunks.push(chunk);
    shared = conditions ? undefined : chunk;
    chunk.add(insertion.jobs);
    needsGraphLock ||= conditions !== undefined;
    const ownNames: string[] = [];
    for (const { input, notes, key, unique, uniqueMode, siblings } of insertion.jobs) {
      if (unique !== null) ownNames.push(unique);
      needsGraphLock ||= !!key || siblings.length > 0 || (unique !== null && uniqueMode !== "keep");
      textLength += input?.length ?? 0;
      for (const [, json] of notes) textLength += json.length;
    }
    if (ownNames.length > 0) names.push([position, ownNames]);
  }
  // Checked before the JSON is built, since building it could exhaust the heap.
  if (textLength > MAX_MESSAGE_BYTES) throw tooLargeError();

  const unpack = (answers: Inserted[]) => {
    const sent = chunks.flatMap((chunk, at) => chunk.split(answers[at] as Inserted));
    let next = 0;
    return insertions.map(
      (_, position): Inserted =>
        leftOut.has(position) ? { refused: "busy" } : (sent[next++] as Inserted),
    );
  };
  const args = {
    chunks,
    busy,
    ...(names.length > 0 && { names }),
    ...(needsGraphLock && { needsGraphLock }),
  };
  return { args, unpack };
}

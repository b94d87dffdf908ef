// An insertion too large for one script is staged:
// 1. Its parts are uploaded. No other operation sees them, and they expire if the producer dies.
// 2. One script checks the insertion and commits it, or refuses it.
// 3. The parts are applied one at a time, by the producer and by every `advance`, so a committed
//    insertion is completed whatever happens to its producer.
import { randomUUID } from "node:crypto";
import { hasCode, ignore, JobwardenError } from "../../../base/index.js";
import type { Inserted, Insertion, Refusal } from "../../index.js";
import { Chunker } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";
import { padId, toFinite } from "../encoding.js";
import { type Entry, splitIntoParts, storedParents } from "./enqueue-entries.js";

/** How long an upload is kept after its latest part. */
const UPLOAD_TTL = 600_000;

/**
 * A flat list of pairs: a first id and the number of consecutive new jobs, or the id of a duplicate
 * and 0.
 */
type IdRanges = number[];

/**
 * What enqueue.lua answers, and stores under the token: the ids, and the answers for the insertions
 * that added nothing.
 */
type Receipt = [
  ranges: IdRanges,
  declined: Array<[index: number, answer: Refusal | { step: string }]>,
];

/** An insertion with its entries. It is staged if they need more than one part. */
interface SplitInsertion {
  insertion: Insertion;
  parts: Entry[][];
}

function isStaged({ parts }: SplitInsertion): boolean {
  return parts.length > 1;
}

function encodeInsertion(split: SplitInsertion) {
  const { step, schedule } = split.insertion;
  const [jobs = []] = split.parts;
  const encoded: Record<string, unknown> = isStaged(split)
    ? { parts: split.parts.length }
    : { jobs };
  if (!isStaged(split) && jobs.some(({ parents }) => parents))
    encoded.parents = storedParents(jobs);
  if (step) encoded.step = { ...step, id: padId(step.id) };
  if (schedule) {
    const { record, replaces } = schedule;
    const nextRun = record.nextRun === null ? undefined : toFinite(record.nextRun);
    const json = JSON.stringify(record);
    encoded.schedule = { name: record.name, json, nextRun, replaces: replaces ?? undefined };
  }
  return encoded;
}

/**
 * Returns a function that reads the next `count` ids from the ranges, for one insertion after
 * another.
 */
function createIdReader(ranges: IdRanges): (count: number) => Inserted {
  let at = 0;
  let used = 0;
  return (count) => {
    const ids: number[] = [];
    const existing: number[] = [];
    while (ids.length < count) {
      const length = ranges[at + 1] as number;
      if (length === 0) existing.push(ids.length);
      ids.push((ranges[at] as number) + used);
      if (++used < length) continue;
      at += 2;
      used = 0;
    }
    return { ids, existing };
  };
}

async function upload(
  runner: ScriptRunner,
  stage: string,
  { parts }: SplitInsertion,
): Promise<void> {
  for (const [index, entries] of parts.entries()) {
    const args = { stage, part: index + 1, ttl: UPLOAD_TTL, parents: storedParents(entries) };
    const [isOpen] = await runner.runWithTexts("upload", args, { raw: JSON.stringify(entries) });
    if (!isOpen) return;
  }
}

/** Applies the remaining parts of a committed stage, and returns the id ranges of every part. */
async function applyStage(runner: ScriptRunner, stage: string): Promise<IdRanges[]> {
  for (;;) {
    const [isDone, answers] = await runner.runWithTexts<boolean, string[]>("applyPart", { stage });
    if (isDone) return answers.map((ranges) => JSON.parse(ranges));
  }
}

/**
 * Sends the insertions of one script. Only the first script of an enqueue (`isFirst`) may be
 * refused by a server whose memory is full.
 */
async function sendChunk(
  runner: ScriptRunner,
  splits: SplitInsertion[],
  token: string | undefined,
  isFirst: boolean,
): Promise<Inserted[]> {
  const [{ pendingStage, lapsed }, receipt] = await runner.runWithTexts<
    { pendingStage?: string; lapsed?: true },
    string
  >("enqueue", JSON.stringify({ token, insertions: splits.map(encodeInsertion) }), {
    access: isFirst ? "grow" : "write",
  });
  if (lapsed) throw new JobwardenError("UNAVAILABLE", "Redis no longer has the jobs sent so far");
  if (pendingStage) {
    // The same job has a staged insertion in progress. Until that is complete, the script cannot
    // know whether this step already exists.
    await applyStage(runner, pendingStage);
    return sendChunk(runner, splits, token, isFirst);
  }
  const [ranges, declined] = JSON.parse(receipt) as Receipt;
  const answers = new Map(declined);
  const [first] = splits;
  if (first && isStaged(first) && answers.size === 0) {
    const parts = await applyStage(runner, token as string);
    if (parts.length !== first.parts.length) {
      throw new JobwardenError("STORE", "The Redis store was reset while jobs were being added");
    }
    return [createIdReader(parts.flat())(first.insertion.jobs.length)];
  }
  const take = createIdReader(ranges);
  return splits.map(({ insertion: { jobs } }, index) => {
    const answer = answers.get(index);
    if (!answer) return take(jobs.length);
    if ("refused" in answer) return answer;
    return { ids: JSON.parse(answer.step), existing: jobs.map((_, position) => position) };
  });
}

/**
 * `Store.enqueue`. Memory is checked before anything is added, so a full server refuses all of it.
 */
export async function enqueue(
  runner: ScriptRunner,
  insertions: Insertion[],
  token?: string,
): Promise<Inserted[]> {
  // A staged insertion exceeds the limits of a chunk, so it always gets a chunk of its own.
  const chunks = new Chunker<SplitInsertion>();
  for (const insertion of insertions) {
    const { all: parts, work, text } = splitIntoParts(insertion.jobs);
    const definition = insertion.schedule?.record.definition ?? "";
    chunks.add({ insertion, parts }, Math.max(work, 1), text + definition.length);
  }
  const calls = chunks.all.map((splits, index) => {
    const staged = splits.find(isStaged);
    const name = token ?? (staged && randomUUID());
    return { splits, staged, name: name === undefined ? undefined : `${index}:${name}` };
  });
  const answers: Inserted[][] = [];
  try {
    for (const { staged, name } of calls) if (staged) await upload(runner, name as string, staged);
    for (const { splits, name } of calls) {
      answers.push(await sendChunk(runner, splits, name, answers.length === 0));
    }
  } catch (error) {
    for (const { staged, name } of hasCode(error, "STORE") ? calls : []) {
      if (staged) await runner.run("discard", { stage: name }).catch(ignore);
    }
    throw error;
  }
  return answers.flat();
}

import type { JobUpdate, Refusal, RetryChange } from "../../index.js";
import { Chunker, totalLength } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";
import { padId } from "../encoding.js";
import { readRelatives } from "./read.js";

type Answers = Array<Refusal | null>;

/** `Store.update`. */
export async function update(runner: ScriptRunner, updates: JobUpdate[]): Promise<boolean[]> {
  const chunks = new Chunker<object>();
  for (const { id, notes = [], ...rest } of updates) {
    const encoded = {
      ...rest,
      id: padId(id),
      notes: notes.map(([name, json]) => ({ name, json })),
    };
    chunks.add(encoded, 1 + notes.length, totalLength(notes) + (rest.step?.[1].length ?? 0));
  }
  const applied: boolean[] = [];
  for (const chunk of chunks.all)
    applied.push(...(await runner.run<boolean[]>("update", { updates: chunk })));
  return applied;
}

/**
 * Searches for a cycle: whether any of `parents` is this job or descends from it. The answer is
 * valid while the store's counter `rewired` keeps the returned value.
 */
async function findCycle(runner: ScriptRunner, id: string, parents: Set<string>) {
  const descendants = [id];
  const seen = new Set(descendants);
  let isCycle = parents.has(id);
  let rewired: string | undefined;
  for await (const step of readRelatives(runner, "children", descendants)) {
    rewired ??= step.rewired;
    isCycle ||= step.relatives.some((child) => parents.has(child));
    if (isCycle) break;
    for (const child of step.relatives)
      if (seen.size < seen.add(child).size) descendants.push(child);
  }
  return { isCycle, rewired };
}

async function retryOne(runner: ScriptRunner, change: RetryChange): Promise<Refusal | null> {
  const id = padId(change.id);
  const parents = change.parents && new Set(change.parents.map(padId));
  for (;;) {
    const cycle = parents?.size ? await findCycle(runner, id, parents) : undefined;
    const changes = [{ ...change, id, parents: parents && [...parents], isCycle: cycle?.isCycle }];
    const answers = await runner.run<Answers | false>("retry", {
      changes,
      rewired: cycle?.rewired,
    });
    if (answers) return answers[0] ?? null;
  }
}

/** `Store.retry`. If any job gets new parents they go one by one, each after a search for a cycle. */
export async function retry(runner: ScriptRunner, changes: RetryChange[]): Promise<Answers> {
  if (!changes.some(({ parents }) => parents)) {
    const encoded = changes.map((change) => ({ ...change, id: padId(change.id) }));
    return runner.run("retry", { changes: encoded });
  }
  const answers: Answers = [];
  for (const change of changes) answers.push(await retryOne(runner, change));
  return answers;
}

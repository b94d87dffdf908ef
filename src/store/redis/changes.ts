import type { JobUpdate, Refusal, RetryChange } from "../index.js";
import { relativesOf } from "./records.js";
import type { Session } from "./session.js";
import { Loads, lengthOf, padded } from "./wire.js";

type Answers = Array<Refusal | null>;

/** `Store.update`. */
export async function update(session: Session, updates: JobUpdate[]): Promise<boolean[]> {
  const loads = new Loads<object>();
  for (const { id, notes = [], ...rest } of updates) {
    const wire = { ...rest, id: padded(id), notes: notes.map(([name, json]) => ({ name, json })) };
    loads.add(wire, 1 + notes.length, lengthOf(notes) + (rest.step?.[1].length ?? 0));
  }
  const applied: boolean[] = [];
  for (const load of loads.all)
    applied.push(...(await session.ask<boolean[]>("update", { updates: load })));
  return applied;
}

/** Whether any of `parents` is this job or descends from it, as of the first `rewired`. */
async function findCycle(session: Session, id: string, parents: Set<string>) {
  const family = [id];
  const seen = new Set(family);
  let isCycle = parents.has(id);
  let rewired: string | undefined;
  for await (const step of relativesOf(session, "children", family)) {
    rewired ??= step.rewired;
    isCycle ||= step.relatives.some((child) => parents.has(child));
    if (isCycle) break;
    for (const child of step.relatives) if (seen.size < seen.add(child).size) family.push(child);
  }
  return { isCycle, rewired };
}

async function retryOne(session: Session, change: RetryChange): Promise<Refusal | null> {
  const id = padded(change.id);
  const parents = change.parents && new Set(change.parents.map(padded));
  for (;;) {
    const cycle = parents?.size ? await findCycle(session, id, parents) : undefined;
    const changes = [{ ...change, id, parents: parents && [...parents], isCycle: cycle?.isCycle }];
    const answers = await session.ask<Answers | false>("retry", {
      changes,
      rewired: cycle?.rewired,
    });
    if (answers) return answers[0] ?? null;
  }
}

/** `Store.retry`. If any job gets new parents they go one by one, each after a search for a cycle. */
export async function retry(session: Session, changes: RetryChange[]): Promise<Answers> {
  if (!changes.some(({ parents }) => parents)) {
    const wire = changes.map((change) => ({ ...change, id: padded(change.id) }));
    return session.ask("retry", { changes: wire });
  }
  const answers: Answers = [];
  for (const change of changes) answers.push(await retryOne(session, change));
  return answers;
}

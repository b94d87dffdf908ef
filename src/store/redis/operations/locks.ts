import type { LockRecord } from "../../index.js";
import { splitIntoChunks } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";

/** `Store.locks`, read a page at a time. */
export async function locks(runner: ScriptRunner, wanted: string[] | null): Promise<LockRecord[]> {
  // A scan may give a name twice.
  const holds = new Map<string, LockRecord>();
  for (const names of wanted ? splitIntoChunks(wanted) : [null]) {
    let cursor = "0";
    do {
      const page: { holds: LockRecord[]; cursor: string } = await runner.run("locks", {
        names,
        cursor,
      });
      for (const hold of page.holds) holds.set(`${hold.name}\0${hold.owner}`, hold);
      cursor = page.cursor;
    } while (cursor !== "0");
  }
  return [...holds.values()];
}

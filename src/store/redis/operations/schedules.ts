import type { ScheduleRecord, Store } from "../../index.js";
import { splitIntoChunks } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";

/** `Store.schedules`, read a page at a time. */
export async function schedules(
  runner: ScriptRunner,
  which: Parameters<Store["schedules"]>[0],
): ReturnType<Store["schedules"]> {
  const records = new Map<string, ScheduleRecord>();
  const chunks =
    which && "names" in which ? splitIntoChunks(which.names).map((names) => ({ names })) : [which];
  let page = { now: 0, cursor: "0" };
  for (const chunk of chunks) {
    do {
      let texts: Array<string | null>;
      [page, texts] = await runner.runWithTexts("schedules", { ...chunk, cursor: page.cursor });
      for (const json of texts) {
        const record: ScheduleRecord | null = json === null ? null : JSON.parse(json);
        if (record) records.set(record.name, record);
      }
    } while (page.cursor !== "0");
  }
  return { now: page.now, schedules: [...records.values()] };
}

import { memoryStore } from "../../src/store/memory/index.js";

/** A store that implements only version 1 of the `Store` interface, without the later additions. */
export function version1Store(options) {
  const { version, takeEndings, keyHolders, ...store } = memoryStore(options);
  return {
    ...store,
    async exchange(reports, request) {
      const { maxBytes, only, ...rest } = request ?? {};
      const { hasEndings, jobs, ...answer } = await store.exchange(
        reports.map(({ cause, ...report }) => report),
        request && { ...rest, ...(only && { only: { id: only.id, early: only.early } }) },
      );
      return { ...answer, jobs: jobs.map(({ mustStartNow, wasReopened, notes, ...job }) => job) };
    },
    outcomes: (ids) => store.outcomes(ids),
    read: (ids) => store.read(ids),
  };
}

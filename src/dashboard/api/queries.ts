import { readOptions, text } from "../../base/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { describeHold, readHold, sumTaskFigures } from "../operator/index.js";
import { loadFamily } from "./family.js";
import { findFailures, getJobInfo, parseFilter } from "./job-lookup.js";
import { toJobDetail, toJobRow } from "./job-views.js";
import { previewLine } from "./preview.js";

const PAGE_SIZE = 25;

/** How many running jobs are listed for one worker. */
const MAX_RUNNING_JOBS = 50;
const MAX_LOCKS = 200;
const MAX_FAILURE_GROUPS = 100;

type Query = Record<string, string>;

/**
 * What the page can read from a queue. Each is served as `GET api/<name>`, and none changes a job.
 */
export const QUERIES = {
  /** The totals and health problems that every page shows. */
  async summary(queue: AnyQueue) {
    const [stats, history, health] = await Promise.all([
      queue.stats(),
      queue.history(),
      queue.health(),
    ]);
    return { stats, history, problems: health.problems };
  },

  async jobs(queue: AnyQueue, query: Query) {
    const page = await queue.jobs({ ...(await parseFilter(queue, query)), limit: PAGE_SIZE });
    return { ...page, jobs: page.jobs.map(toJobRow) };
  },

  async job(queue: AnyQueue, { id }: Query) {
    const job = await getJobInfo(queue, text(id, "id"));
    return { ...toJobDetail(job), family: await loadFamily(queue, job) };
  },

  async failures(queue: AnyQueue, query: Query) {
    const filter = readOptions("filter", query, { queue: text, task: text });
    const { groups, ...counts } = await findFailures(queue, filter);
    return { ...counts, groupCount: groups.length, groups: groups.slice(0, MAX_FAILURE_GROUPS) };
  },

  async tasks(queue: AnyQueue) {
    return sumTaskFigures(await queue.workers());
  },

  async workers(queue: AnyQueue) {
    return (await queue.workers()).map((worker) => ({
      ...worker,
      status: previewLine(worker.status),
      running: worker.jobs.length,
      jobs: worker.jobs.slice(0, MAX_RUNNING_JOBS),
    }));
  },

  async locks(queue: AnyQueue, { name = "" }: Query) {
    const locks = (await queue.locks())
      .map((lock) => {
        const hold = readHold(lock.name);
        return { ...lock, hold: hold && { ...hold, description: describeHold(hold) } };
      })
      .filter((lock) => lock.name.includes(name) || lock.hold?.name.includes(name));
    return { total: locks.length, locks: locks.slice(0, MAX_LOCKS) };
  },

  async schedules(queue: AnyQueue) {
    return (await queue.schedules()).map((schedule) => ({
      ...schedule,
      input: previewLine(schedule.input),
      notes: previewLine(schedule.notes),
    }));
  },
};

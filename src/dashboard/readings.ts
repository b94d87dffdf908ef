import { text } from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";
import { familyOf } from "./family.js";
import { detailOf, rowOf } from "./job-views.js";
import { glimpse } from "./preview.js";
import { infoOf, selectionOf } from "./selection.js";

const PAGE = 25;

/** The most running jobs named for one worker, and the most locks listed. */
const MOST_RUNNING = 50;
const MOST_LOCKS = 200;

type Query = Record<string, string>;

/** What the page can ask about a queue: `GET api/<name>`. None of them changes a job. */
export const READINGS = {
  async jobs(queue: AnyQueue, query: Query) {
    const page = await queue.jobs({ ...(await selectionOf(queue, query)), limit: PAGE });
    return { ...page, jobs: page.jobs.map(rowOf) };
  },

  async job(queue: AnyQueue, { id }: Query) {
    const job = await infoOf(queue, text(id, "id"));
    return { ...detailOf(job), family: await familyOf(queue, job) };
  },

  async workers(queue: AnyQueue) {
    return (await queue.workers()).map((worker) => ({
      ...worker,
      status: glimpse(worker.status),
      running: worker.jobs.length,
      jobs: worker.jobs.slice(0, MOST_RUNNING),
    }));
  },

  async locks(queue: AnyQueue, { name = "" }: Query) {
    const locks = (await queue.locks()).filter((lock) => lock.name.includes(name));
    return { total: locks.length, locks: locks.slice(0, MOST_LOCKS) };
  },

  async schedules(queue: AnyQueue) {
    return (await queue.schedules()).map((one) => ({ ...one, input: glimpse(one.input) }));
  },
};

import type { AnyQueue, JobInfo } from "../queue/index.js";

/** The most jobs drawn of one generation. */
const MOST_DRAWN = 8;

type Side = "parents" | "children";

interface Generation {
  jobs: JobInfo[];
  /** How many more there are, that are not drawn. */
  more: number;
}

/** Of too many, those that explain a wait or a failure come first. */
async function choose(queue: AnyQueue, ids: string[]): Promise<Generation> {
  if (ids.length === 0) return { jobs: [], more: 0 };
  const jobs: JobInfo[] = [];
  let stored = 0;
  for (const states of [["failed", "cancelled"], ["running", "waiting"], ["finished"]] as const) {
    const room = MOST_DRAWN - jobs.length;
    const page = await queue.jobs({ ids, states, limit: Math.max(room, 1) });
    jobs.push(...page.jobs.slice(0, room));
    stored += page.total;
    if (stored === ids.length) break;
  }
  return { jobs: jobs.sort((a, b) => Number(a.id) - Number(b.id)), more: stored - jobs.length };
}

async function twoGenerations(queue: AnyQueue, job: JobInfo, side: Side) {
  const near = await choose(queue, job[side]);
  const next = new Set(near.jobs.flatMap((relative) => relative[side]));
  // One that belongs to both goes with the further, so that its edges lead from left to right.
  const both = near.jobs.filter(({ id }) => next.has(id));
  for (const id of job[side]) next.delete(id);
  const far = await choose(queue, [...next]);
  return [
    { ...near, jobs: near.jobs.filter((relative) => !both.includes(relative)) },
    { ...far, jobs: [...both, ...far.jobs] },
  ] as const;
}

/** A job between two generations of its parents and two of its children, as columns and edges. */
export async function familyOf(queue: AnyQueue, job: JobInfo) {
  const [parents, grandparents] = await twoGenerations(queue, job, "parents");
  const [children, grandchildren] = await twoGenerations(queue, job, "children");
  const generations = [grandparents, parents, { jobs: [job], more: 0 }, children, grandchildren];
  const drawn = generations.flatMap(({ jobs }) => jobs);
  const ids = new Set(drawn.map(({ id }) => id));
  return {
    columns: generations
      .filter(({ jobs }) => jobs.length > 0)
      .map(({ jobs, more }) => ({
        jobs: jobs.map(({ id, task, state }) => ({ id, task, state })),
        more,
      })),
    edges: drawn.flatMap(({ id, parents }) =>
      parents.filter((parent) => ids.has(parent)).map((from) => ({ from, to: id })),
    ),
  };
}

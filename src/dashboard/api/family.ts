import type { AnyQueue, JobInfo } from "../../queue/index.js";

/** The maximum number of jobs drawn for one generation. */
const MAX_PER_GENERATION = 8;

type Side = "parents" | "children";

interface Generation {
  jobs: JobInfo[];
  /** How many more jobs the generation has, which are not drawn. */
  more: number;
}

/** If there are too many jobs to draw, prefers those that explain a failure or a wait. */
async function loadGeneration(queue: AnyQueue, ids: string[]): Promise<Generation> {
  if (ids.length === 0) return { jobs: [], more: 0 };
  const jobs: JobInfo[] = [];
  let stored = 0;
  for (const states of [["failed", "cancelled"], ["running", "waiting"], ["finished"]] as const) {
    const room = MAX_PER_GENERATION - jobs.length;
    const page = await queue.jobs({ ids, states, limit: Math.max(room, 1) });
    jobs.push(...page.jobs.slice(0, room));
    stored += page.total;
    if (stored === ids.length) break;
  }
  return { jobs: jobs.sort((a, b) => Number(a.id) - Number(b.id)), more: stored - jobs.length };
}

async function loadTwoGenerations(queue: AnyQueue, job: JobInfo, side: Side) {
  const near = await loadGeneration(queue, job[side]);
  const next = new Set(near.jobs.flatMap((relative) => relative[side]));
  // A job that is in both generations is drawn in the further one, so that its edges lead from left
  // to right.
  const both = near.jobs.filter(({ id }) => next.has(id));
  for (const id of job[side]) next.delete(id);
  const far = await loadGeneration(queue, [...next]);
  return [
    { ...near, jobs: near.jobs.filter((relative) => !both.includes(relative)) },
    { ...far, jobs: [...both, ...far.jobs] },
  ] as const;
}

/**
 * The dependency graph around a job, as columns and edges: two generations of parents and two of
 * children.
 */
export async function loadFamily(queue: AnyQueue, job: JobInfo) {
  const [parents, grandparents] = await loadTwoGenerations(queue, job, "parents");
  const [children, grandchildren] = await loadTwoGenerations(queue, job, "children");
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

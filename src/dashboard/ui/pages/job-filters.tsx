import type { Query, Readings } from "../api.js";
import { capitalized, compact } from "../format.js";
import { answersOf } from "../parts/feedback.js";
import { Field } from "../parts/field.js";
import { STATES } from "../parts/marks.js";
import { go, linkTo } from "../route.js";

/** The filters that only a link sets. */
const LINKED = { parentsOf: "Parents of #", childrenOf: "Children of #", batch: "Batch " };

interface Props {
  filter: Query;
  stats: Readings["pulse"]["stats"] | undefined;
  /** Names to suggest. */
  tasks: string[];
}

function StateTabs({ filter, stats }: Omit<Props, "tasks">) {
  const { state: chosen, queue, ...narrower } = filter;
  // The totals know nothing of tasks, notes and relatives.
  const counts =
    Object.keys(narrower).length > 0 ? undefined : queue ? stats?.queues[queue] : stats;
  return (
    <nav class="tabs" aria-label="States">
      {[undefined, ...STATES].map((state) => (
        <a
          key={state}
          href={linkTo("jobs", { ...filter, state })}
          aria-current={state === chosen ? "true" : undefined}
        >
          {capitalized(state ?? "all")}
          {state && counts && <small>{compact(counts[state] ?? 0)}</small>}
        </a>
      ))}
    </nav>
  );
}

/** The controls that narrow the list of jobs. */
export function JobFilters({ filter, stats, tasks }: Props) {
  const queues = new Set([
    ...Object.keys(stats?.queues ?? {}),
    ...(filter.queue ? [filter.queue] : []),
  ]);
  const apply = (event: Event & { currentTarget: HTMLFormElement }) => {
    event.preventDefault();
    go("jobs", { ...filter, ...answersOf(event.currentTarget) });
  };
  return (
    <div class="filters">
      <StateTabs filter={filter} stats={stats} />
      <form class="narrow" onSubmit={apply} onChange={apply}>
        <select name="queue" aria-label="Queue" value={filter.queue ?? ""}>
          <option value="">All queues</option>
          {[...queues].map((name) => (
            <option key={name} value={name}>
              {name}
            </option>
          ))}
        </select>
        <Field name="task" label="Task" value={filter.task} list="tasks" />
        <Field name="note" label="Has note" value={filter.note} />
        <datalist id="tasks">
          {[...new Set(tasks)].map((name) => (
            <option key={name} value={name} />
          ))}
        </datalist>
      </form>
      {Object.entries(LINKED).map(
        ([name, words]) =>
          filter[name] && (
            <a
              key={name}
              class="chip"
              title="Remove this filter"
              href={linkTo("jobs", { ...filter, [name]: undefined })}
            >
              {words}
              {filter[name]} ×
            </a>
          ),
      )}
    </div>
  );
}

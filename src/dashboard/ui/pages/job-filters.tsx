import type { Query, Responses } from "../api.js";
import { Field, readForm } from "../components/form.js";
import { STATES } from "../components/indicators.js";
import { QueueSelect } from "../components/queue-select.js";
import { capitalize, formatCompact } from "../format.js";
import { linkTo, navigate } from "../route.js";

/** The labels of the filters that have no form control, and are set only by following a link. */
const LINK_ONLY_FILTERS = {
  parentsOf: "Parents of #",
  childrenOf: "Children of #",
  batch: "Batch ",
  failure: "Failure group ",
};

interface Props {
  filter: Query;
  stats: Responses["summary"]["stats"] | undefined;
  /** The task names to suggest. */
  tasks: string[];
}

function StateTabs({ filter, stats }: Omit<Props, "tasks">) {
  const { state: chosen, queue, ...otherFilters } = filter;
  // The totals exist only by state and queue, so they are hidden when any other filter is set.
  const counts =
    Object.keys(otherFilters).length > 0 ? undefined : queue ? stats?.queues[queue] : stats;
  return (
    <nav class="tabs" aria-label="States">
      {[undefined, ...STATES].map((state) => (
        <a
          key={state}
          href={linkTo("jobs", { ...filter, state })}
          aria-current={state === chosen ? "true" : undefined}
        >
          {capitalize(state ?? "all")}
          {state && counts && <small>{formatCompact(counts[state] ?? 0)}</small>}
        </a>
      ))}
    </nav>
  );
}

/** The controls that narrow the list of jobs. */
export function JobFilters({ filter, stats, tasks }: Props) {
  const apply = (event: Event & { currentTarget: HTMLFormElement }) => {
    event.preventDefault();
    navigate("jobs", { ...filter, ...readForm(event.currentTarget) });
  };
  return (
    <div class="filters">
      <StateTabs filter={filter} stats={stats} />
      <form class="narrow" onSubmit={apply} onChange={apply}>
        <QueueSelect names={Object.keys(stats?.queues ?? {})} chosen={filter.queue} />
        <Field name="task" label="Task" value={filter.task} list="tasks" />
        <Field name="note" label="Has note" value={filter.note} />
        <Field name="key" label="Key" value={filter.key} />
        <Field name="unique" label="Unique key" value={filter.unique} />
        <datalist id="tasks">
          {[...new Set(tasks)].map((name) => (
            <option key={name} value={name} />
          ))}
        </datalist>
      </form>
      {Object.entries(LINK_ONLY_FILTERS).map(
        ([name, label]) =>
          filter[name] && (
            <a
              key={name}
              class="chip"
              title="Remove this filter"
              href={linkTo("jobs", { ...filter, [name]: undefined })}
            >
              {label}
              {filter[name]} ×
            </a>
          ),
      )}
    </div>
  );
}

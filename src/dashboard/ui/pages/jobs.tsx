import { useContext, useState } from "preact/hooks";
import type { Query, Responses } from "../api.js";
import { Action, CanWrite } from "../components/action.js";
import { Badge, JobLink, Meter, STATES, Time, WaitsFor } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { capitalize, formatCount, formatRunTime, pluralize } from "../format.js";
import { usePolling } from "../polling.js";
import { linkTo } from "../route.js";
import { getJobActions } from "./job-actions.js";
import { JobFilters } from "./job-filters.js";

type Page = Responses["jobs"];
type Row = Page["jobs"][number];

/** The ids of selected jobs on this page, or every job that matches the filter. */
type Selection = string[] | "all";

const COLUMNS: Column<Row>[] = [
  {
    title: "Job",
    kind: "name",
    cell: ({ id, task }) => (
      <>
        <JobLink id={id} /> {task}
      </>
    ),
  },
  {
    title: "State",
    cell: (job) => (
      <span class="inline">
        <Badge word={job.state} />
        <WaitsFor job={job} />
        {job.state === "running" && job.progress > 0 && (
          <Meter value={job.progress} max={100} label="Progress" />
        )}
        {job.retries > 0 && <small title="Retries">↻ {job.retries}</small>}
        {job.postponements > 0 && <small>postponed {formatCount(job.postponements)}×</small>}
      </span>
    ),
  },
  { title: "Queue", cell: ({ queue }) => queue },
  {
    title: "Input or error",
    kind: "wide",
    cell: ({ input, error, state }) =>
      (error || input) && (
        <code class={error ? `toned ${state}` : undefined}>{error || input}</code>
      ),
  },
  { title: "Created", kind: "number", cell: ({ created }) => <Time at={created} /> },
  { title: "Ran for", kind: "number", cell: formatRunTime },
];

interface SelectionProps {
  page: Page;
  selected: Selection;
  setSelected(selected: Selection): void;
}

function createCheckboxColumn({ page, selected, setSelected }: SelectionProps): Column<Row> {
  const all = page.jobs.map(({ id }) => id);
  const ids = selected === "all" ? all : selected;
  const isPageSelected = all.every((id) => ids.includes(id));
  return {
    title: "Select",
    kind: "pick",
    head: (
      <input
        type="checkbox"
        aria-label="Select this page"
        checked={isPageSelected}
        indeterminate={!isPageSelected && ids.length > 0}
        onChange={() => setSelected(isPageSelected ? [] : all)}
      />
    ),
    cell: ({ id }) => (
      <input
        type="checkbox"
        aria-label={`Select job ${id}`}
        checked={ids.includes(id)}
        onChange={() =>
          setSelected(ids.includes(id) ? ids.filter((other) => other !== id) : [...ids, id])
        }
      />
    ),
  };
}

function BulkBar({ page, selected, setSelected, query }: SelectionProps & { query: Query }) {
  const size = selected === "all" ? page.total : selected.length;
  if (size === 0) return <div class="bar muted">{pluralize(page.total, "job")}, newest first</div>;
  const rows = page.jobs.filter(({ id }) => selected.includes(id));
  const states =
    selected !== "all" ? rows.map(({ state }) => state) : query.state ? [query.state] : STATES;
  // "Select all" must not include jobs that were enqueued after the list was loaded.
  const before = String(Number(page.jobs[0]?.id) + 1);
  const filter = selected === "all" ? { ...query, before } : { ids: selected, state: query.state };
  return (
    <div class="bar picked">
      <b>{formatCount(size)} selected</b>
      {size < page.total && !query.before && (
        <button type="button" class="quiet" onClick={() => setSelected("all")}>
          Select all {formatCount(page.total)}
        </button>
      )}
      <div class="buttons">
        {getJobActions(states).map(({ verb, past, warning }) => (
          <Action
            key={verb}
            label={capitalize(verb)}
            name={`jobs/${verb}`}
            body={{ filter }}
            confirmation={{
              title: `${capitalize(verb)} ${pluralize(size, "job")}?`,
              body: <p>{warning}</p>,
              verb: `${capitalize(verb)} ${pluralize(size, "job")}`,
              isDestructive: verb !== "retry",
            }}
            onDone={(changed) => {
              setSelected([]);
              return `${past} ${changed < size ? `${formatCount(changed)} of ` : ""}${pluralize(Math.max(size, changed), "job")}`;
            }}
          />
        ))}
      </div>
    </div>
  );
}

/** The filtered, paged list of jobs. It stops polling while any job is selected. */
export function Jobs({
  query,
  summary,
}: {
  query: Query;
  summary: Responses["summary"] | undefined;
}) {
  const { before, ...filter } = query;
  const here = linkTo("jobs", query);
  const [selection, setSelection] = useState<{ on: string; selected: Selection }>();
  const selected = selection?.on === here ? selection.selected : [];
  const setSelected = (next: Selection) => setSelection({ on: here, selected: next });
  const result = usePolling("jobs", query, selected.length > 0);
  const canWrite = useContext(CanWrite);
  if (selection && selection.on !== here) setSelection(undefined);

  const list = (page: Page) => (
    <div class="card">
      <BulkBar page={page} selected={selected} setSelected={setSelected} query={query} />
      <Table
        label="Jobs"
        rows={page.jobs}
        getKey={({ id }) => id}
        columns={[canWrite && createCheckboxColumn({ page, selected, setSelected }), ...COLUMNS]}
      />
      {(before || page.next) && (
        <nav class="bar pager" aria-label="Pages">
          {before && <a href={linkTo("jobs", filter)}>← Newest</a>}
          {page.next && (
            <a class="buttons" href={linkTo("jobs", { ...filter, before: page.next })}>
              Older →
            </a>
          )}
        </nav>
      )}
    </div>
  );
  const none =
    Object.keys(query).length > 0 ? (
      <Empty title="No jobs match">
        A task, note or key must be named in full. <a href={linkTo("jobs")}>Show all jobs</a>
      </Empty>
    ) : (
      <Empty title="No jobs yet" code={'await queue.enqueue("hello", { name: "world" });'}>
        Jobs appear here as soon as they are enqueued.
      </Empty>
    );
  return (
    <>
      <Heading title="Jobs" />
      <JobFilters
        filter={filter}
        stats={summary?.stats}
        tasks={result.data?.jobs.map(({ task }) => task) ?? []}
      />
      {query.failure && (
        <p class="muted">
          These are the jobs that the{" "}
          <a href={linkTo("failures", { queue: query.queue, task: query.task })}>Failures page</a>{" "}
          counts in this group. That page says if it has left out older ones.
        </p>
      )}
      <Loaded from={result}>{(page) => (page.jobs.length > 0 ? list(page) : none)}</Loaded>
    </>
  );
}

import { useContext, useState } from "preact/hooks";
import type { Query, Readings } from "../api.js";
import { capitalized, count, counted, runTime } from "../format.js";
import { Action, MayChange } from "../parts/action.js";
import { Badge, JobLink, Meter, STATES, Time, WaitsFor } from "../parts/marks.js";
import { Empty, Heading, Loaded } from "../parts/panels.js";
import { type Column, Table } from "../parts/table.js";
import { useReading } from "../polling.js";
import { linkTo } from "../route.js";
import { changesFor } from "./job-changes.js";
import { JobFilters } from "./job-filters.js";

type Page = Readings["jobs"];
type Row = Page["jobs"][number];

/** Some jobs of this page, or every match. */
type Picked = string[] | "all";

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
  { title: "Ran for", kind: "number", cell: runTime },
];

interface Selecting {
  page: Page;
  picked: Picked;
  pick(picked: Picked): void;
}

function pickColumn({ page, picked, pick }: Selecting): Column<Row> {
  const all = page.jobs.map(({ id }) => id);
  const ids = picked === "all" ? all : picked;
  const isWhole = all.every((id) => ids.includes(id));
  return {
    title: "Select",
    kind: "pick",
    head: (
      <input
        type="checkbox"
        aria-label="Select this page"
        checked={isWhole}
        indeterminate={!isWhole && ids.length > 0}
        onChange={() => pick(isWhole ? [] : all)}
      />
    ),
    cell: ({ id }) => (
      <input
        type="checkbox"
        aria-label={`Select job ${id}`}
        checked={ids.includes(id)}
        onChange={() => pick(ids.includes(id) ? ids.filter((other) => other !== id) : [...ids, id])}
      />
    ),
  };
}

function BulkBar({ page, picked, pick, query }: Selecting & { query: Query }) {
  const size = picked === "all" ? page.total : picked.length;
  if (size === 0) return <div class="bar muted">{counted(page.total, "job")}, newest first</div>;
  const rows = page.jobs.filter(({ id }) => picked.includes(id));
  const states =
    picked !== "all" ? rows.map(({ state }) => state) : query.state ? [query.state] : STATES;
  // Jobs that arrive after the list was read were never on offer.
  const before = String(Number(page.jobs[0]?.id) + 1);
  const filter = picked === "all" ? { ...query, before } : { ids: picked, state: query.state };
  return (
    <div class="bar picked">
      <b>{count(size)} selected</b>
      {size < page.total && !query.before && (
        <button type="button" class="quiet" onClick={() => pick("all")}>
          Select all {count(page.total)}
        </button>
      )}
      <div class="buttons">
        {changesFor(states).map(({ verb, past, warning }) => (
          <Action
            key={verb}
            label={capitalized(verb)}
            name={`jobs/${verb}`}
            body={{ filter }}
            question={{
              title: `${capitalized(verb)} ${counted(size, "job")}?`,
              body: <p>{warning}</p>,
              verb: `${capitalized(verb)} ${counted(size, "job")}`,
              isDestructive: verb !== "retry",
            }}
            done={(changed) => {
              pick([]);
              return `${past} ${changed < size ? `${count(changed)} of ` : ""}${counted(Math.max(size, changed), "job")}`;
            }}
          />
        ))}
      </div>
    </div>
  );
}

/** The filtered, paged list of jobs. It holds still while any are selected. */
export function Jobs({ query, pulse }: { query: Query; pulse: Readings["pulse"] | undefined }) {
  const { before, ...filter } = query;
  const here = linkTo("jobs", query);
  const [selection, select] = useState<{ on: string; picked: Picked }>();
  const picked = selection?.on === here ? selection.picked : [];
  const pick = (next: Picked) => select({ on: here, picked: next });
  const reading = useReading("jobs", query, picked.length > 0);
  const mayChange = useContext(MayChange);
  if (selection && selection.on !== here) select(undefined);

  const list = (page: Page) => (
    <div class="card">
      <BulkBar {...{ page, picked, pick, query }} />
      <Table
        label="Jobs"
        rows={page.jobs}
        keyOf={({ id }) => id}
        columns={[mayChange && pickColumn({ page, picked, pick }), ...COLUMNS]}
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
        A task or note must be named in full. <a href={linkTo("jobs")}>Show all jobs</a>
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
        stats={pulse?.stats}
        tasks={reading.data?.jobs.map(({ task }) => task) ?? []}
      />
      <Loaded from={reading}>{(page) => (page.jobs.length > 0 ? list(page) : none)}</Loaded>
    </>
  );
}

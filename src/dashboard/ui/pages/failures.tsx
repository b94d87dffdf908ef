import type { Query, Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Field, readForm } from "../components/form.js";
import { JobLink, Time } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { QueueSelect } from "../components/queue-select.js";
import { type Column, Table } from "../components/table.js";
import { formatCount, pluralize } from "../format.js";
import { usePolling } from "../polling.js";
import { linkTo, navigate } from "../route.js";

type Report = Responses["failures"];
type Group = Report["groups"][number];

function RetryGroup({ group, report }: { group: Group; report: Report }) {
  const { id, task, error, count, jobs } = group;
  const size = pluralize(count, "job");
  return (
    <Action
      label="Retry"
      subject={`${task}: ${error}`}
      name="failures/retry"
      body={{ group: id, ids: jobs }}
      confirmation={{
        title: `Retry ${size} of ${task}?`,
        verb: `Retry ${size}`,
        body: (
          <>
            <code class="toned failed">{error}</code>
            <p>
              Each job counted here starts afresh with all its attempts, if it is still failed with
              this error. Children that failed because of it wait for it again.
            </p>
            {report.next && (
              <p>
                This covers only the newest {pluralize(report.examined, "failed job")}. Older jobs
                with this error stay failed.
              </p>
            )}
          </>
        ),
      }}
      onDone={(changed) =>
        changed === count
          ? `Retried ${size}`
          : `Retried ${formatCount(changed)} of ${size}. The rest have changed, or have a failed parent or an unfinished duplicate.`
      }
    />
  );
}

function listColumns(report: Report, query: Query): Column<Group>[] {
  return [
    { title: "Task", kind: "name", cell: ({ task }) => task },
    {
      title: "Error",
      kind: "text",
      cell: ({ error, latest }) => (
        <>
          <code class="toned failed">{error}</code>
          {latest.error !== error && <small>Latest: {latest.error}</small>}
        </>
      ),
    },
    {
      title: "Jobs",
      kind: "number",
      cell: ({ id, count }) => (
        <a href={linkTo("jobs", { ...query, state: "failed", failure: id })}>
          {pluralize(count, "job")}
        </a>
      ),
    },
    { title: "Last failed", kind: "number", cell: ({ latest }) => <Time at={latest.at} /> },
    { title: "Last job", kind: "number", cell: ({ latest }) => <JobLink id={latest.id} /> },
    {
      title: "Actions",
      kind: "actions",
      cell: (group) => <RetryGroup group={group} report={report} />,
    },
  ];
}

function Groups({ report, query }: { report: Report; query: Query }) {
  const { groups, groupCount, examined, total, next } = report;
  return (
    <>
      {next && (
        <p class="problem waiting">
          Only the newest {formatCount(examined)} of {pluralize(total, "failed job")} were examined.
          The counts and Retry cover only these. To reach older ones, choose a queue or a task, or
          retry or remove some.
        </p>
      )}
      <div class="card">
        <p class="bar muted">
          {pluralize(examined, "failed job")} in {pluralize(groupCount, "group")}, largest first. A
          * stands for an id or a number.
        </p>
        <Table
          label="Failures"
          rows={groups}
          getKey={({ id }) => id}
          columns={listColumns(report, query)}
        />
        {groupCount > groups.length && (
          <p class="bar muted">Only the {groups.length} largest groups are shown.</p>
        )}
      </div>
    </>
  );
}

/** The newest failed jobs, grouped by task and error. */
export function Failures({ query, queues }: { query: Query; queues: string[] }) {
  const apply = (event: Event & { currentTarget: HTMLFormElement }) => {
    event.preventDefault();
    navigate("failures", readForm(event.currentTarget));
  };
  return (
    <>
      <Heading title="Failures">
        <form class="buttons" onSubmit={apply} onChange={apply}>
          <QueueSelect names={queues} chosen={query.queue} />
          <Field name="task" label="Task" value={query.task} />
        </form>
      </Heading>
      <Loaded from={usePolling("failures", query)}>
        {(report) =>
          report.examined > 0 ? (
            <Groups report={report} query={query} />
          ) : (
            <Empty title={query.queue || query.task ? "No failed jobs match" : "No failed jobs"}>
              A job appears here when its last attempt has failed.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

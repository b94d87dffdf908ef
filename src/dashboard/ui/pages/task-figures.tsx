import type { Responses } from "../api.js";
import { Card, Loaded } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { formatCompact, formatCount, formatDuration, formatShare } from "../format.js";
import { usePolling } from "../polling.js";
import { linkTo } from "../route.js";

type Figures = Responses["tasks"][number];

const COLUMNS: Column<Figures>[] = [
  {
    title: "Task",
    kind: "name",
    cell: ({ task }) => <a href={linkTo("jobs", { task })}>{task}</a>,
  },
  { title: "Attempts", kind: "number", cell: ({ attempts }) => formatCount(attempts) },
  {
    title: "Rate",
    kind: "number",
    cell: ({ attemptsPerSecond }) => `${formatCompact(attemptsPerSecond)}/s`,
  },
  {
    title: "Failed",
    kind: "number",
    cell: ({ failed, failureShare }) => (
      <span class={failed > 0 ? "toned failed" : "faint"}>{formatShare(failureShare)}</span>
    ),
  },
  {
    title: "Postponed",
    kind: "number",
    cell: ({ postponed }) => (
      <span class={postponed > 0 ? undefined : "faint"}>{formatCount(postponed)}</span>
    ),
  },
  {
    title: "Mean run time",
    kind: "number",
    cell: ({ meanRunTime }) => formatDuration(meanRunTime),
  },
];

function FiguresTable({ tasks }: { tasks: Figures[] }) {
  if (tasks.length === 0) {
    return (
      <p class="bar muted">No running worker has reported an attempt in the last five minutes.</p>
    );
  }
  const period = formatDuration(Math.max(...tasks.map((figures) => figures.period)));
  return (
    <>
      <Table label="Tasks" rows={tasks} getKey={({ task }) => task} columns={COLUMNS} />
      <p class="bar muted">
        Attempts of the last {period}, from the last heartbeat of each running worker. Failed
        includes attempts that are retried.
      </p>
    </>
  );
}

/** Each task's rate, share of failed attempts and mean run time, over all running workers. */
export function TaskFigures() {
  return (
    <Card title="Tasks">
      <Loaded from={usePolling("tasks")}>{(tasks) => <FiguresTable tasks={tasks} />}</Loaded>
    </Card>
  );
}

import type { Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Chart } from "../components/chart.js";
import { Badge, Count, STATES } from "../components/indicators.js";
import { Card, Empty } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { capitalize, formatCompact, formatCount, formatDuration, pluralize } from "../format.js";
import { useObservable } from "../observable.js";
import { linkTo } from "../route.js";
import { samples } from "../throughput.js";
import { TaskFigures } from "./task-figures.js";

type Summary = Responses["summary"];
type QueueRow = Summary["stats"]["queues"][string] & { name: string };

const FIRST_JOB = `jobwarden enqueue hello '{"name": "world"}'
jobwarden worker --tasks ./tasks.js`;

const sumHistory = ({ history }: Summary, outcome: "finished" | "failed") =>
  history.reduce((sum, hour) => sum + hour[outcome], 0);

function Tiles({ summary }: { summary: Summary }) {
  const { stats, history } = summary;
  const held = (["delayed", "blocked", "parked"] as const).filter((reason) => stats[reason] > 0);
  const captions = {
    waiting:
      held.map((reason) => `${formatCompact(stats[reason])} ${reason}`).join(" · ") ||
      "none held back",
    running: `on ${stats.workers.active} of ${pluralize(stats.workers.active + stats.workers.idle, "worker")}`,
    finished: `${formatCount(history.at(-1)?.finished ?? 0)} this hour`,
    failed: `${formatCount(history.at(-1)?.failed ?? 0)} this hour`,
    cancelled: `of ${formatCompact(stats.enqueued)} ever enqueued`,
  };
  return (
    <div class="tiles">
      {STATES.map((state) => (
        <a key={state} class={`card tile ${state}`} href={linkTo("jobs", { state })}>
          <span>{capitalize(state)}</span>
          <b>{formatCount(stats[state])}</b>
          <small>{captions[state]}</small>
        </a>
      ))}
    </div>
  );
}

function Throughput() {
  const points = useObservable(samples);
  const [now = Date.now() / 1000, finished = 0, failed = 0] = points.at(-1) ?? [];
  const rate = points.length > 0 ? `${formatCompact(finished + failed)} jobs/s` : "measuring…";
  const from = Math.min(points[0]?.[0] ?? now, now - 60);
  return (
    <Card title="Throughput" aside={<small>{rate}</small>}>
      <Chart label={`Throughput: ${rate}`} shape="lines" points={points} range={[from, now]} />
    </Card>
  );
}

function DayHistory({ summary }: { summary: Summary }) {
  const points = summary.history.map(({ hour, finished, failed }): [number, number, number] => [
    Date.parse(hour) / 1000,
    finished,
    failed,
  ]);
  const last = points.at(-1)?.[0] ?? 0;
  const totals = `${formatCount(sumHistory(summary, "finished"))} finished · ${formatCount(sumHistory(summary, "failed"))} failed`;
  return (
    <Card title="Last 24 hours" aside={<small>{totals}</small>}>
      <Chart
        label={`Last 24 hours: ${totals}`}
        shape="bars"
        points={points}
        range={[last - 23.6 * 3600, last + 0.6 * 3600]}
      />
    </Card>
  );
}

const QUEUE_COLUMNS: Column<QueueRow>[] = [
  {
    title: "Queue",
    kind: "name",
    cell: ({ name, paused }) => (
      <>
        <a href={linkTo("jobs", { queue: name })}>{name}</a>{" "}
        {paused && <Badge word="paused" tone="waiting" />}
      </>
    ),
  },
  ...STATES.map(
    (state): Column<QueueRow> => ({
      title: capitalize(state),
      kind: "number",
      cell: (row) => (
        <Count of={row[state]} href={linkTo("jobs", { queue: row.name, state })} tone={state} />
      ),
    }),
  ),
  {
    title: "Oldest wait",
    kind: "number",
    cell: ({ oldestWait }) =>
      oldestWait > 0 ? formatDuration(oldestWait) : <span class="faint">–</span>,
  },
  {
    title: "Actions",
    kind: "actions",
    cell: ({ name, paused }) => (
      <Action
        label={paused ? "Resume" : "Pause"}
        subject={`queue ${name}`}
        name={paused ? "queue/resume" : "queue/pause"}
        body={{ name }}
        onDone={() => `${paused ? "Resumed" : "Paused"} the queue ${name}`}
      />
    ),
  },
];

/** The overview page: job counts, throughput charts, and the tables of queues and tasks. */
export function Overview({ summary }: { summary: Summary }) {
  const { stats } = summary;
  const queues = Object.entries(stats.queues).map(([name, counts]) => ({ name, ...counts }));
  return (
    <>
      <h1 class="unseen">Overview</h1>
      {stats.waiting > 0 && stats.workers.active + stats.workers.idle === 0 && (
        <p class="problem waiting">
          Jobs are waiting, and no worker is running. <a href={linkTo("workers")}>Start one</a>
        </p>
      )}
      <Tiles summary={summary} />
      {queues.length === 0 && (
        <Empty title="No jobs yet" code={FIRST_JOB}>
          Call <code>queue.enqueue()</code> in your application, or use the command line. This page
          updates by itself.
        </Empty>
      )}
      <div class="pair">
        <Throughput />
        <DayHistory summary={summary} />
      </div>
      {queues.length > 0 && (
        <div class="card">
          <Table label="Queues" rows={queues} getKey={({ name }) => name} columns={QUEUE_COLUMNS} />
        </div>
      )}
      {queues.length > 0 && <TaskFigures />}
    </>
  );
}

import type { Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Badge, Time } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { formatDuration } from "../format.js";
import { usePolling } from "../polling.js";
import { linkTo } from "../route.js";

const COLUMNS: Column<Responses["schedules"][number]>[] = [
  { title: "Schedule", kind: "name", cell: ({ name }) => name },
  {
    title: "When",
    cell: ({ cron, timeZone, every = 0 }) =>
      cron ? (
        <>
          <code>{cron}</code> <small>{timeZone}</small>
        </>
      ) : (
        `every ${formatDuration(every, 4)}`
      ),
  },
  {
    title: "Task",
    cell: ({ task, queue }) => <a href={linkTo("jobs", { task, queue })}>{task}</a>,
  },
  { title: "Queue", cell: ({ queue }) => queue },
  { title: "Input", kind: "wide", cell: ({ input }) => input && <code>{input}</code> },
  {
    title: "Last run",
    cell: ({ lastRun }) => (lastRun ? <Time at={lastRun} /> : <span class="muted">never</span>),
  },
  {
    title: "Next run",
    cell: ({ paused, nextRun }) =>
      paused ? <Badge word="paused" tone="waiting" /> : <Time at={nextRun} />,
  },
  {
    title: "Actions",
    kind: "actions",
    cell: ({ name, paused }) => (
      <div class="buttons">
        <Action
          label={paused ? "Resume" : "Pause"}
          subject={name}
          name={paused ? "schedule/resume" : "schedule/pause"}
          body={{ name }}
          onDone={() => `${paused ? "Resumed" : "Paused"} the schedule ${name}`}
        />
        <Action
          label="Remove"
          subject={name}
          name="schedule/remove"
          body={{ name }}
          confirmation={{
            title: `Remove ${name}?`,
            body: (
              <p>
                Its jobs stay. If your application declares it, it comes back at the next start.
              </p>
            ),
            isDestructive: true,
          }}
          onDone={() => `Removed the schedule ${name}`}
        />
      </div>
    ),
  },
];

/** The stored schedules. */
export function Schedules() {
  return (
    <>
      <Heading title="Schedules" />
      <Loaded from={usePolling("schedules")}>
        {(schedules) =>
          schedules.length > 0 ? (
            <div class="card">
              <Table
                label="Schedules"
                rows={schedules}
                getKey={({ name }) => name}
                columns={COLUMNS}
              />
            </div>
          ) : (
            <Empty
              title="No schedules"
              code={'await queue.schedule("nightly", { cron: "0 3 * * *", task: "backup" });'}
            >
              A schedule enqueues a job at set times, once however many workers there are.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

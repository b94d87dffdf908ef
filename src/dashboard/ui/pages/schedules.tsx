import type { Readings } from "../api.js";
import { span } from "../format.js";
import { Action } from "../parts/action.js";
import { Badge, Time } from "../parts/marks.js";
import { Empty, Heading, Loaded } from "../parts/panels.js";
import { type Column, Table } from "../parts/table.js";
import { useReading } from "../polling.js";
import { linkTo } from "../route.js";

const COLUMNS: Column<Readings["schedules"][number]>[] = [
  { title: "Schedule", kind: "name", cell: ({ name }) => name },
  {
    title: "When",
    cell: ({ cron, timeZone, every = 0 }) =>
      cron ? (
        <>
          <code>{cron}</code> <small>{timeZone}</small>
        </>
      ) : (
        `every ${span(every, 4)}`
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
          done={() => `${paused ? "Resumed" : "Paused"} the schedule ${name}`}
        />
        <Action
          label="Remove"
          subject={name}
          name="schedule/remove"
          body={{ name }}
          question={{
            title: `Remove ${name}?`,
            body: (
              <p>
                Its jobs stay. If your application declares it, it comes back at the next start.
              </p>
            ),
            isDestructive: true,
          }}
          done={() => `Removed the schedule ${name}`}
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
      <Loaded from={useReading("schedules")}>
        {(schedules) =>
          schedules.length > 0 ? (
            <div class="card">
              <Table
                label="Schedules"
                rows={schedules}
                keyOf={({ name }) => name}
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

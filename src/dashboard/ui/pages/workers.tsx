import type { Readings } from "../api.js";
import { storedCell } from "../cell.js";
import { compact, count, shortId } from "../format.js";
import { Action } from "../parts/action.js";
import { Badge, JobLink, Meter, Time } from "../parts/marks.js";
import { Card, Empty, Facts, Heading, Loaded } from "../parts/panels.js";
import { useReading } from "../polling.js";

type Worker = Readings["workers"][number];

const SIGNALS = ["SIGINT", "SIGTERM", "SIGUSR2", "SIGHUP", "SIGKILL"];

/** A pause is a resize to 0, after which only this browser knows the size to go back to. */
const sizes = storedCell<Array<[id: string, size: number]>>("localStorage", "sizes", []);

const nameOf = (worker: Worker) => worker.name ?? `Worker ${shortId(worker.id)}`;

function Sizing({ worker, size }: { worker: Worker; size: number }) {
  const subject = nameOf(worker);
  const usual = size || (new Map(sizes.get()).get(worker.id) ?? 4);
  const field = (
    <label>
      Jobs at once
      <input name="size" type="number" min={1} step={1} defaultValue={usual} required />
    </label>
  );
  return (
    <>
      <Action
        label={size > 0 ? "Resize…" : "Resume…"}
        subject={subject}
        name="worker/resize"
        question={{ title: `${size > 0 ? "Resize" : "Resume"} ${subject}`, body: field }}
        body={(answers) => ({ worker: worker.id, concurrency: Number(answers.size) })}
        done={() => `Sent the new size to ${subject}`}
      />
      {size > 0 && (
        <Action
          label="Pause"
          subject={subject}
          name="worker/resize"
          body={{ worker: worker.id, concurrency: 0 }}
          done={() => {
            sizes.set([...sizes.get().slice(-100), [worker.id, size]]);
            return `Told ${subject} to pause. Its running jobs go on.`;
          }}
        />
      )}
    </>
  );
}

function Choice({ label, name, among }: { label: string; name: string; among: string[] }) {
  return (
    <label>
      {label}
      <select name={name}>
        {among.map((option) => (
          <option key={option}>{option}</option>
        ))}
      </select>
    </label>
  );
}

function Interruptions({ worker }: { worker: Worker }) {
  const job = <Choice label="Job" name="job" among={worker.jobs} />;
  const shared = {
    subject: `on ${nameOf(worker)}`,
    body: (answers: object) => ({ ...answers, worker: worker.id }),
  };
  return (
    <>
      <Action
        {...shared}
        label="Signal a job…"
        name="worker/signal"
        question={{
          title: "Signal a job",
          verb: "Send",
          body: (
            <>
              <p>Only a job that is isolated in a process can get a signal.</p>
              {job}
              <Choice label="Signal" name="signal" among={SIGNALS} />
            </>
          ),
        }}
        done={() => `Asked ${nameOf(worker)} to signal the job`}
      />
      <Action
        {...shared}
        label="Stop a job…"
        name="worker/stop-job"
        question={{
          title: "Stop a job",
          verb: "Stop",
          isDestructive: true,
          body: (
            <>
              <p>This attempt fails. The job is retried if it has attempts left.</p>
              {job}
            </>
          ),
        }}
        done={() => `Asked ${nameOf(worker)} to stop the job`}
      />
    </>
  );
}

function WorkerCard({ worker }: { worker: Worker }) {
  const { concurrency: size, running, jobs } = worker;
  const [word, tone] =
    size === 0 ? ["paused", "waiting"] : running > 0 ? ["busy", "running"] : ["idle", "cancelled"];
  const buttons = (
    <div class="buttons">
      {running > 0 && <Interruptions worker={worker} />}
      {size !== undefined && <Sizing worker={worker} size={size} />}
    </div>
  );
  return (
    <Card
      title={
        <>
          {nameOf(worker)} <Badge word={word} tone={tone} />
        </>
      }
      aside={buttons}
    >
      <Facts
        long={["Queues", "Tasks", "Status"]}
        of={{
          Slots: size ? (
            <span class="inline">
              {running} of {size} <Meter value={running} max={size} label="Slots in use" />
            </span>
          ) : (
            `${running} running`
          ),
          "Jobs a second": compact(worker.jobsPerSecond ?? 0),
          Finished: count(worker.finished ?? 0),
          Failed: count(worker.failed ?? 0),
          Started: <Time at={worker.started} />,
          Heartbeat: <Time at={worker.lastHeartbeat} />,
          Process: `${worker.pid} on ${worker.host}`,
          Id: <span title={worker.id}>{shortId(worker.id)}</span>,
          Queues: worker.queues.join(", "),
          Tasks: worker.tasks.join(", "),
          Status: worker.status && <code>{worker.status}</code>,
        }}
      />
      <p class="bar">
        <span class="muted">{running > 0 ? "Running" : "Running nothing"}</span>
        {jobs.map((id) => (
          <JobLink key={id} id={id} />
        ))}
        {running > jobs.length && (
          <span class="muted">and {count(running - jobs.length)} more</span>
        )}
      </p>
    </Card>
  );
}

/** The workers of every process. */
export function Workers() {
  return (
    <>
      <Heading title="Workers" />
      <Loaded from={useReading("workers")}>
        {(workers) =>
          workers.length > 0 ? (
            workers.map((worker) => <WorkerCard key={worker.id} worker={worker} />)
          ) : (
            <Empty title="No workers are running" code="jobwarden worker --tasks ./tasks.js">
              Jobs wait until there is one. Call <code>queue.work()</code> in your application, or
              use the command line.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

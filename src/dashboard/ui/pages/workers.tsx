import type { Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Badge, JobLink, Meter, Time } from "../components/indicators.js";
import { Card, Empty, Facts, Heading, Loaded } from "../components/panels.js";
import { formatCompact, formatCount, shortId } from "../format.js";
import { storedObservable } from "../observable.js";
import { usePolling } from "../polling.js";

type Worker = Responses["workers"][number];

const SIGNALS = ["SIGINT", "SIGTERM", "SIGUSR2", "SIGHUP", "SIGKILL"];

/**
 * Pausing a worker sets its concurrency to 0, so the browser remembers the value to resume with.
 */
const sizes = storedObservable<Array<[id: string, size: number]>>("localStorage", "sizes", []);

const getName = (worker: Worker) => worker.name ?? `Worker ${shortId(worker.id)}`;

function ConcurrencyActions({ worker, size }: { worker: Worker; size: number }) {
  const subject = getName(worker);
  const defaultSize = size || (new Map(sizes.get()).get(worker.id) ?? 4);
  const field = (
    <label>
      Jobs at once
      <input name="size" type="number" min={1} step={1} defaultValue={defaultSize} required />
    </label>
  );
  return (
    <>
      <Action
        label={size > 0 ? "Resize…" : "Resume…"}
        subject={subject}
        name="worker/resize"
        confirmation={{ title: `${size > 0 ? "Resize" : "Resume"} ${subject}`, body: field }}
        body={(values) => ({ worker: worker.id, concurrency: Number(values.size) })}
        onDone={() => `Sent the new size to ${subject}`}
      />
      {size > 0 && (
        <Action
          label="Pause"
          subject={subject}
          name="worker/resize"
          body={{ worker: worker.id, concurrency: 0 }}
          onDone={() => {
            sizes.set([...sizes.get().slice(-100), [worker.id, size]]);
            return `Told ${subject} to pause. Its running jobs go on.`;
          }}
        />
      )}
    </>
  );
}

function Select({ label, name, options }: { label: string; name: string; options: string[] }) {
  return (
    <label>
      {label}
      <select name={name}>
        {options.map((option) => (
          <option key={option}>{option}</option>
        ))}
      </select>
    </label>
  );
}

function RunningJobActions({ worker }: { worker: Worker }) {
  const job = <Select label="Job" name="job" options={worker.jobs} />;
  const shared = {
    subject: `on ${getName(worker)}`,
    body: (values: object) => ({ ...values, worker: worker.id }),
  };
  return (
    <>
      <Action
        {...shared}
        label="Signal a job…"
        name="worker/signal"
        confirmation={{
          title: "Signal a job",
          verb: "Send",
          body: (
            <>
              <p>Only a job that is isolated in a process can get a signal.</p>
              {job}
              <Select label="Signal" name="signal" options={SIGNALS} />
            </>
          ),
        }}
        onDone={() => `Asked ${getName(worker)} to signal the job`}
      />
      <Action
        {...shared}
        label="Stop a job…"
        name="worker/stop-job"
        confirmation={{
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
        onDone={() => `Asked ${getName(worker)} to stop the job`}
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
      {running > 0 && <RunningJobActions worker={worker} />}
      {size !== undefined && <ConcurrencyActions worker={worker} size={size} />}
    </div>
  );
  return (
    <Card
      title={
        <>
          {getName(worker)} <Badge word={word} tone={tone} />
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
          "Jobs a second": formatCompact(worker.jobsPerSecond ?? 0),
          Finished: formatCount(worker.finished ?? 0),
          Failed: formatCount(worker.failed ?? 0),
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
          <span class="muted">and {formatCount(running - jobs.length)} more</span>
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
      <Loaded from={usePolling("workers")}>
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

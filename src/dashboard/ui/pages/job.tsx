import { download, type Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Graph } from "../components/graph.js";
import { Badge, JobLink, Meter, Time, WaitsFor } from "../components/indicators.js";
import { Card, Facts, Heading, Loaded } from "../components/panels.js";
import { showToast } from "../components/toast.js";
import { capitalize, formatCount, formatRunTime, shortId } from "../format.js";
import { usePolling } from "../polling.js";
import { linkTo, navigate } from "../route.js";
import { getJobActions } from "./job-actions.js";
import { JobWait } from "./job-wait.js";

type Detail = Responses["job"];

function Download({ job, part }: { job: Detail; part: string }) {
  return (
    <button
      type="button"
      class="quiet"
      aria-label={`Download ${part}`}
      onClick={() => download(job.id, part).catch(showToast)}
    >
      Download
    </button>
  );
}

function Text({ of }: { of: { text: string; isCut: boolean } }) {
  return (
    <pre>
      {of.text}
      {of.isCut && "…"}
    </pre>
  );
}

function Value({ job, part }: { job: Detail; part: "input" | "result" | "error" }) {
  const value = job[part];
  if (!value) return null;
  const title = part === "error" && job.state === "cancelled" ? "Reason" : capitalize(part);
  return (
    <Card title={title} aside={<Download job={job} part={part} />}>
      <Text of={value} />
      {value.isCut && (
        <p class="bar muted">This is only the beginning. The download has all of it.</p>
      )}
    </Card>
  );
}

function Fields({ job, part }: { job: Detail; part: "notes" | "steps" | "messages" }) {
  const { total, shown } = job[part];
  if (total === 0) return null;
  return (
    <Card title={capitalize(part)} aside={<Download job={job} part={part} />}>
      <dl class="fields">
        {shown.map((field) => (
          <div key={field.name}>
            <dt>{field.name}</dt>
            <dd>
              <Text of={field} />
            </dd>
          </div>
        ))}
      </dl>
      {total > shown.length && (
        <p class="bar muted">The download has {formatCount(total - shown.length)} more.</p>
      )}
    </Card>
  );
}

function Attempts({ job }: { job: Detail }) {
  if (job.errors.length === 0) return null;
  return (
    <Card title="Failed attempts">
      {job.errors.toReversed().map(({ attempt, at, worker, headline, error }) => (
        <details key={`${attempt} ${at}`} class="attempt">
          <summary>
            <b>Attempt {attempt}</b>
            <code class="toned failed">{headline}</code>
            <small>
              worker {shortId(worker)} · <Time at={at} />
            </small>
          </summary>
          <Text of={error} />
        </details>
      ))}
    </Card>
  );
}

function Family({ job }: { job: Detail }) {
  const { id, parents, children } = job;
  if (parents + children === 0) return null;
  const lists = (
    <small class="inline">
      {parents > 0 && (
        <a href={linkTo("jobs", { parentsOf: id })}>Parents ({formatCount(parents)})</a>
      )}
      {children > 0 && (
        <a href={linkTo("jobs", { childrenOf: id })}>Children ({formatCount(children)})</a>
      )}
    </small>
  );
  return (
    <Card title="Parents and children" aside={lists}>
      <Graph id={id} family={job.family} />
    </Card>
  );
}

function JobActions({ job: { id, state, waitsFor, awaiting } }: { job: Detail }) {
  const warnings = {
    retry: state === "finished" ? "It has finished, and will run again from its start." : undefined,
    cancel: "Children that depend on it will fail. You can retry it later.",
    remove: "Its input, result and errors are deleted for good.",
  };
  // Retrying a waiting job only ends its delay, so it is offered only for a delayed job. One that
  // sleeps or waits for a message would only run up to the same wait again.
  const actions = getJobActions([state]).filter(
    ({ verb }) => verb !== "retry" || state !== "waiting" || (waitsFor === "delay" && !awaiting),
  );
  return (
    <div class="buttons">
      {actions.map(({ verb, past }) => (
        <Action
          key={verb}
          label={verb === "retry" && state === "waiting" ? "Run now" : capitalize(verb)}
          name={`job/${verb}`}
          body={{ id }}
          confirmation={
            warnings[verb] === undefined
              ? undefined
              : {
                  title: `${capitalize(verb)} job ${id}?`,
                  body: <p>{warnings[verb]}</p>,
                  verb: `${capitalize(verb)} job`,
                  isDestructive: verb !== "retry",
                }
          }
          onDone={(changed) => {
            if (verb === "remove") navigate("jobs");
            return changed ? `${past} job ${id}` : `Job ${id} had already ended`;
          }}
        />
      ))}
    </div>
  );
}

function listFacts(job: Detail) {
  const time = (at: string | undefined) => at && <Time at={at} />;
  return {
    Queue: <a href={linkTo("jobs", { queue: job.queue })}>{job.queue}</a>,
    Task: <a href={linkTo("jobs", { task: job.task })}>{job.task}</a>,
    Priority: job.priority,
    "Attempts allowed": job.attempts ?? "no limit",
    Retries: job.retries || "",
    Postponements: job.postponements || "",
    "Workers lost": job.losses || "",
    Created: time(job.created),
    Due: job.delayed !== job.created && !job.awaiting && time(job.delayed),
    Retried: time(job.retried),
    Started: time(job.started),
    Ended: time(job.finished),
    "Ran for": formatRunTime(job),
    Expires: time(job.expires),
    Worker: job.worker && (
      <a href={linkTo("workers")} title={job.worker}>
        {shortId(job.worker)}
      </a>
    ),
    Key: job.key && <a href={linkTo("jobs", { key: job.key })}>{job.key}</a>,
    Unique: job.unique && <a href={linkTo("jobs", { unique: job.unique })}>{job.unique}</a>,
    Lax: job.lax && "runs even if a parent fails",
    Batch: job.batch && <a href={linkTo("jobs", { batch: job.batch })}>{shortId(job.batch)}</a>,
    "Made by": job.maker && <JobLink id={job.maker} />,
  };
}

/** Everything about one job. */
export function Job({ id }: { id: string }) {
  return (
    <Loaded from={usePolling("job", { id })}>
      {(job) => (
        <>
          <Heading
            title={
              <>
                <span class="muted">#{job.id}</span> {job.task}
              </>
            }
          >
            <Badge word={job.state} />
            <WaitsFor job={job} />
            <JobActions job={job} />
          </Heading>
          <div class="card">
            {job.progress > 0 && job.state !== "finished" && (
              <div class="bar progress">
                <Meter value={job.progress} max={100} label="Progress" />
                <b>{Math.round(job.progress)}%</b>
              </div>
            )}
            <Facts of={listFacts(job)} />
          </div>
          <JobWait job={job} />
          <Value job={job} part="error" />
          <Family job={job} />
          <div class="pair">
            <Value job={job} part="input" />
            <Value job={job} part="result" />
            <Fields job={job} part="steps" />
            <Fields job={job} part="messages" />
            <Fields job={job} part="notes" />
          </div>
          <Attempts job={job} />
        </>
      )}
    </Loaded>
  );
}

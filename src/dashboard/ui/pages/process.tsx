import type { Readings } from "../api.js";
import { count, span } from "../format.js";
import { Badge, Meter } from "../parts/marks.js";
import { Empty, Heading, Loaded } from "../parts/panels.js";
import { useReading } from "../polling.js";

type Branch = Readings["process"]["children"][number];

/** The job state whose colour each state of a process takes. The rest are grey. */
const TONES: Record<string, string> = {
  running: "finished",
  busy: "running",
  starting: "waiting",
  stopping: "waiting",
  paused: "waiting",
  restarting: "failed",
  exited: "failed",
};

const toneOf = ({ state }: Branch) => TONES[state] ?? "cancelled";

function Line({ branch }: { branch: Branch }) {
  const { id, kind, state, counts } = branch;
  const slots = counts.size ?? counts.concurrency;
  return (
    <div class="line">
      <b>{/^\d+$/.test(id) ? `#${id}` : id}</b>
      <small>{kind}</small>
      <Badge word={state} tone={toneOf(branch)} />
      <span class="figures">
        {Object.entries(counts).map(([name, value]) => (
          <span key={name} class={name === "restarts" ? "toned failed" : undefined}>
            {name} <b>{value === null ? "∞" : count(value)}</b>
          </span>
        ))}
        {!!slots && counts.running !== undefined && (
          <Meter value={counts.running} max={slots} label="Slots in use" />
        )}
      </span>
    </div>
  );
}

function More({ of }: { of: { more: number } }) {
  return of.more > 0 ? <small>and {count(of.more)} more</small> : null;
}

/** A pool's workers are a square each, since there may be hundreds. */
function Below({ branch }: { branch: Branch }) {
  if (branch.children.length === 0) return null;
  if (branch.kind === "pool") {
    return (
      <div class="squares">
        {branch.children.map((worker) => (
          <span
            key={worker.id}
            class={toneOf(worker)}
            title={`Worker ${worker.id}: ${worker.state}`}
          />
        ))}
        <More of={branch} />
      </div>
    );
  }
  return (
    <ul>
      {branch.children.map((child) => (
        <li key={child.id}>
          <Line branch={child} />
          <Below branch={child} />
        </li>
      ))}
      {branch.more > 0 && (
        <li>
          <More of={branch} />
        </li>
      )}
    </ul>
  );
}

/** What runs in the process that serves the dashboard. */
export function Process() {
  const reading = useReading("process");
  const { data } = reading;
  return (
    <>
      <Heading title="This process">
        {data && (
          <small>
            pid {data.pid} · up {span(data.uptime)} · {count(Math.round(data.memory / 2 ** 20))} MiB
          </small>
        )}
      </Heading>
      <Loaded from={reading}>
        {(process) =>
          process.children.length > 0 ? (
            <>
              {process.children.map((tree) => (
                <section key={tree.id} class="card tree">
                  <Line branch={tree} />
                  <Below branch={tree} />
                </section>
              ))}
              <More of={process} />
            </>
          ) : (
            <Empty
              title="Nothing is supervised here"
              code={'app.use("/jobs", createDashboard({ authorize }).handler);'}
            >
              Mounted in your application, this page shows its supervisors, pools, pipelines and
              workers as they run.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

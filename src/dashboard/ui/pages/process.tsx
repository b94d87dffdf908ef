import type { Responses } from "../api.js";
import { Badge, Meter } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { formatCount, formatDuration } from "../format.js";
import { usePolling } from "../polling.js";

type TruncatedNode = Responses["process"]["children"][number];

/** Maps the state of a tree node to the job state whose colour it uses. Other states are grey. */
const TONES: Record<string, string> = {
  running: "finished",
  busy: "running",
  starting: "waiting",
  stopping: "waiting",
  paused: "waiting",
  restarting: "failed",
  exited: "failed",
};

const getTone = ({ state }: TruncatedNode) => TONES[state] ?? "cancelled";

function NodeSummary({ node }: { node: TruncatedNode }) {
  const { id, kind, state, counts } = node;
  const slots = counts.size ?? counts.concurrency;
  return (
    <div class="line">
      <b>{/^\d+$/.test(id) ? `#${id}` : id}</b>
      <small>{kind}</small>
      <Badge word={state} tone={getTone(node)} />
      <span class="figures">
        {Object.entries(counts).map(([name, value]) => (
          <span key={name} class={name === "restarts" ? "toned failed" : undefined}>
            {name} <b>{value === null ? "∞" : formatCount(value)}</b>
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
  return of.more > 0 ? <small>and {formatCount(of.more)} more</small> : null;
}

/** Draws each of a pool's workers as a small square, since there may be hundreds. */
function NodeChildren({ node }: { node: TruncatedNode }) {
  if (node.children.length === 0) return null;
  if (node.kind === "pool") {
    return (
      <div class="squares">
        {node.children.map((worker) => (
          <span
            key={worker.id}
            class={getTone(worker)}
            title={`Worker ${worker.id}: ${worker.state}`}
          />
        ))}
        <More of={node} />
      </div>
    );
  }
  return (
    <ul>
      {node.children.map((child) => (
        <li key={child.id}>
          <NodeSummary node={child} />
          <NodeChildren node={child} />
        </li>
      ))}
      {node.more > 0 && (
        <li>
          <More of={node} />
        </li>
      )}
    </ul>
  );
}

/** What runs in the process that serves the dashboard. */
export function Process() {
  const result = usePolling("process");
  const { data } = result;
  return (
    <>
      <Heading title="This process">
        {data && (
          <small>
            pid {data.pid} · up {formatDuration(data.uptime)} ·{" "}
            {formatCount(Math.round(data.memory / 2 ** 20))} MiB
          </small>
        )}
      </Heading>
      <Loaded from={result}>
        {(process) =>
          process.children.length > 0 ? (
            <>
              {process.children.map((tree) => (
                <section key={tree.id} class="card tree">
                  <NodeSummary node={tree} />
                  <NodeChildren node={tree} />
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

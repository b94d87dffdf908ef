import type { Query, Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Field } from "../components/form.js";
import { Time } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { formatCount, pluralize, shortId } from "../format.js";
import { usePolling } from "../polling.js";
import { navigate } from "../route.js";

type Lock = Responses["locks"]["locks"][number];

function ReleaseLock({ name }: { name: string }) {
  return (
    <Action
      label="Release"
      subject={name}
      name="lock/release"
      body={{ name }}
      confirmation={{
        title: `Release ${name}?`,
        body: <p>Every hold on it ends. Its holders are not told, and go on working.</p>,
        isDestructive: true,
      }}
      onDone={(changed) => `Released ${pluralize(changed, "hold")} on ${name}`}
    />
  );
}

function EndHold({ name, hold }: { name: string; hold: NonNullable<Lock["hold"]> }) {
  const subject = `on ${hold.description}`;
  const effect =
    hold.on === "task"
      ? "The task's jobs can start at once. The job that asked for the hold keeps its own delay."
      : "No more jobs are delayed by it. Those that it has already delayed stay delayed, and later jobs of the key may have to wait for them.";
  return (
    <Action
      label="End hold"
      subject={subject}
      name="lock/release"
      body={{ name }}
      confirmation={{
        title: `End the hold ${subject}?`,
        body: <p>{effect}</p>,
        isDestructive: true,
      }}
      onDone={(changed) =>
        changed ? `Ended the hold ${subject}` : `The hold ${subject} had already ended`
      }
    />
  );
}

const COLUMNS: Column<Lock>[] = [
  {
    title: "Lock",
    kind: "name",
    cell: ({ name, hold }) =>
      hold ? <span title={hold.name}>Hold on {hold.description}</span> : name,
  },
  {
    title: "Owner",
    cell: ({ owner, hold }) =>
      hold ? `A job's ${owner}` : <code title={owner}>{shortId(owner)}</code>,
  },
  { title: "Expires", cell: ({ expires }) => <Time at={expires} /> },
  {
    title: "Actions",
    kind: "actions",
    cell: ({ name, hold }) =>
      hold ? <EndHold name={name} hold={hold} /> : <ReleaseLock name={name} />,
  },
];

/** The holds on named locks, and those that a `RetryAfterError` has put on tasks and keys. */
export function Locks({ query }: { query: Query }) {
  return (
    <>
      <Heading title="Locks">
        <div
          class="buttons"
          onChange={({ target }) => navigate("locks", { name: (target as HTMLInputElement).value })}
        >
          <Field name="name" label="Name contains" value={query.name} />
        </div>
      </Heading>
      <Loaded from={usePolling("locks", query)}>
        {({ locks, total }) =>
          total > 0 ? (
            <div class="card">
              <Table
                label="Locks"
                rows={locks}
                getKey={({ name, owner }) => `${name} ${owner}`}
                columns={COLUMNS}
              />
              {total > locks.length && (
                <p class="bar muted">
                  These are the first {locks.length} of {formatCount(total)}. Filter by name for the
                  rest.
                </p>
              )}
            </div>
          ) : (
            <Empty
              title={query.name ? "No locks match" : "No locks are held"}
              code={'await using lock = await queue.lock("import", "10m");'}
            >
              A lock keeps work from running twice at once, across all processes.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

import type { Query, Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Field } from "../components/form.js";
import { Time } from "../components/indicators.js";
import { Empty, Heading, Loaded } from "../components/panels.js";
import { type Column, Table } from "../components/table.js";
import { formatCount, pluralize, shortId } from "../format.js";
import { usePolling } from "../polling.js";
import { navigate } from "../route.js";

const COLUMNS: Column<Responses["locks"]["locks"][number]>[] = [
  { title: "Lock", kind: "name", cell: ({ name }) => name },
  { title: "Owner", cell: ({ owner }) => <code title={owner}>{shortId(owner)}</code> },
  { title: "Expires", cell: ({ expires }) => <Time at={expires} /> },
  {
    title: "Actions",
    kind: "actions",
    cell: ({ name }) => (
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
    ),
  },
];

/** The holds on named locks. */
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
              <Table label="Locks" rows={locks} getKey={({ owner }) => owner} columns={COLUMNS} />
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

import type { Query, Readings } from "../api.js";
import { count, counted, shortId } from "../format.js";
import { Action } from "../parts/action.js";
import { Field } from "../parts/field.js";
import { Time } from "../parts/marks.js";
import { Empty, Heading, Loaded } from "../parts/panels.js";
import { type Column, Table } from "../parts/table.js";
import { useReading } from "../polling.js";
import { go } from "../route.js";

const COLUMNS: Column<Readings["locks"]["locks"][number]>[] = [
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
        question={{
          title: `Release ${name}?`,
          body: <p>Every hold on it ends. Its holders are not told, and go on working.</p>,
          isDestructive: true,
        }}
        done={(changed) => `Released ${counted(changed, "hold")} on ${name}`}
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
          onChange={({ target }) => go("locks", { name: (target as HTMLInputElement).value })}
        >
          <Field name="name" label="Name contains" value={query.name} />
        </div>
      </Heading>
      <Loaded from={useReading("locks", query)}>
        {({ locks, total }) =>
          total > 0 ? (
            <div class="card">
              <Table label="Locks" rows={locks} keyOf={({ owner }) => owner} columns={COLUMNS} />
              {total > locks.length && (
                <p class="bar muted">
                  These are the first {locks.length} of {count(total)}. Filter by name for the rest.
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

import type { ComponentChildren } from "preact";

/** One column. At phone width a row becomes a block, in which `kind` decides a cell's place. */
export interface Column<Row> {
  title: string;
  /** Shown in place of the title. */
  head?: ComponentChildren;
  /** A `wide` cell is cut off after one line, and a `text` cell wraps. */
  kind?: "pick" | "name" | "number" | "wide" | "text" | "actions";
  cell(row: Row): ComponentChildren;
}

interface Props<Row> {
  label: string;
  rows: Row[];
  getKey(row: Row): string;
  columns: Array<Column<Row> | false>;
}

/** A table with a header row. A column given as `false` is skipped. */
export function Table<Row>({ label, rows, getKey, columns: given }: Props<Row>) {
  const columns = given.filter((column) => column !== false);
  return (
    <div class="table">
      <table aria-label={label}>
        <thead>
          <tr>
            {columns.map(({ title, head, kind }) => (
              <th key={title} scope="col" class={kind}>
                {head ?? <span>{title}</span>}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row) => (
            <tr key={getKey(row)}>
              {columns.map(({ title, kind, cell }) => (
                <td key={title} class={kind} data-title={title}>
                  {cell(row) || null}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

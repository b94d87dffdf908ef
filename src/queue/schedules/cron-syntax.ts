const NICKNAMES = new Map([
  ["@yearly", "0 0 1 1 *"],
  ["@annually", "0 0 1 1 *"],
  ["@monthly", "0 0 1 * *"],
  ["@weekly", "0 0 * * 0"],
  ["@daily", "0 0 * * *"],
  ["@midnight", "0 0 * * *"],
  ["@hourly", "0 * * * *"],
]);

const WEEKDAYS = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];

/** The fields of a cron expression, with a nickname such as `@daily` spelt out. */
export function cronFields(expression: string): string[] {
  const trimmed = expression.trim();
  return (NICKNAMES.get(trimmed.toLowerCase()) ?? trimmed).split(/\s+/);
}

/** A step as long as the whole field, such as every 60 minutes, matches only where it starts. */
function withoutFullStep(part: string, size: number): string {
  const [, start, step] = /^(\*|\d+)(?:-\d+)?\/(\d+)$/.exec(part) ?? [];
  if (Number(step) !== size) return part;
  return start === "*" ? "0" : (start as string);
}

/** A range of weekdays that runs over the end of the week, such as `sat-sun`, as two that do not. */
function withoutWrap(part: string): string {
  const [from, to, ...more] = part
    .split("-")
    .map((day) => (/^[0-7]$/.test(day) ? Number(day) : WEEKDAYS.indexOf(day.toLowerCase())));
  if (from === undefined || to === undefined || more.length > 0 || to < 0 || from <= to)
    return part;
  return `${from}-7,0-${to}`;
}

/** Rewrites the forms that other cron programs accept, and that Effect's parser does not. */
export function normalizeCron(fields: string[]): string {
  const rewrite = (part: string, fromEnd: number) => {
    if (part === "?" && (fromEnd === 1 || fromEnd === 3)) return "*";
    if (fromEnd === 1) return withoutWrap(part);
    return fromEnd >= 4 ? withoutFullStep(part, fromEnd === 4 ? 24 : 60) : part;
  };
  return fields
    .map((field, index) =>
      field
        .split(",")
        .map((part) => rewrite(part, fields.length - index))
        .join(","),
    )
    .join(" ");
}

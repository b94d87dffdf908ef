/**
 * Makes a connection record those of its statements that match `pattern`. The function that is returned
 * lists the steps of their query plans, on that connection or another.
 */
export function recordPlans(db, pattern) {
  const statements = new Set();
  const prepare = db.prepare.bind(db);
  db.prepare = (sql) => {
    if (pattern.test(sql)) statements.add(sql);
    return prepare(sql);
  };
  return (connection = { prepare }) =>
    [...statements]
      .flatMap((sql) => connection.prepare(`EXPLAIN QUERY PLAN ${sql.replaceAll("?", "1")}`).all())
      .map(({ detail }) => detail);
}

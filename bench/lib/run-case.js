// Runs one contender once and prints its figure.
const [suiteUrl, title, name, setting] = process.argv.slice(2);
const { tables } = await import(suiteUrl);
const { contenders } = tables.find((table) => table.title === title);
const figure = await contenders[name](JSON.parse(setting ?? "{}"));
process.stdout.write(`\n${JSON.stringify(figure)}\n`, () => process.exit(0));

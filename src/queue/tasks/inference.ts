// The types by which TypeScript works out a queue's tasks from the `tasks` option.
//
// It does so in two passes. The first skips every function that has a parameter without a type, so `Tasks` keeps its
// default. That pass does find each task's schema and annotated input, as `Schemas` and `Inputs`, and those give the
// skipped functions their parameter types. The second pass then infers `Tasks` itself.
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { AnyDefinition, AnyHandler, TaskDefinition, TaskMap, UntypedTasks } from "./task.js";

/**
 * The functions of a task that can state the type of its input. Each is optional, because TypeScript infers nothing
 * from an object that both lacks a required field and has a field of its own, such as `attempts`.
 */
interface FunctionsOfInput<Input> {
  run?: (input: Input, ...rest: never) => unknown;
  runMany?: (inputs: Input[], ...rest: never) => unknown;
  key?: (input: Input) => unknown;
  unique?: ((input: Input) => unknown) | { key: (input: Input) => unknown };
}

/** Always `unknown`. Its first branch is only where `Schemas` and `Inputs` are inferred from. */
type FirstPass<Tasks, Schemas, Inputs> = [Tasks] extends [never]
  ? { [Name in keyof Schemas]: { schema: Schemas[Name] } } & {
      [Name in keyof Inputs]: FunctionsOfInput<Inputs[Name]>;
    }
  : unknown;

type DefinitionFrom<App, Schema, Annotated> =
  Schema extends StandardSchemaV1<infer Given, infer Input>
    ? TaskDefinition<Input, unknown, App, Given>
    : AnyDefinition<App, unknown extends Annotated ? never : Annotated>;

/**
 * The schema that types a task's functions, or `undefined`. In the result of `defineTask` the field is optional,
 * and there may be no schema at all. So an optional schema counts only if it agrees with the annotated input.
 */
type UsableSchema<Schema, Annotated> = undefined extends Schema
  ? [Schema] extends [undefined]
    ? undefined
    : [Schema] extends [StandardSchemaV1<infer Given, infer Input> | undefined]
      ? [Given & Input] extends [Annotated]
        ? NonNullable<Schema>
        : undefined
      : undefined
  : Schema;

type InlineDefinition<App, Schema, Annotated> = DefinitionFrom<
  App,
  UsableSchema<Schema, Annotated>,
  Annotated
>;

/** The tasks as far as the first pass knows them. */
type InlineTasks<App, Schemas, Inputs> = [keyof Schemas] extends [never]
  ? TaskMap<App>
  : string extends keyof Schemas
    ? TaskMap<App>
    : {
        [Name in keyof Schemas]:
          | AnyHandler<App>
          | InlineDefinition<
              App,
              Schemas[Name],
              Name extends keyof Inputs ? Inputs[Name] : unknown
            >;
      };

/** Requires a task's `run` to accept the output of its schema. */
type MatchesSchema<Task> = Task extends { schema: StandardSchemaV1<unknown, infer Output> }
  ? {
      run?: (input: Output, ctx: never) => unknown;
      runMany?: (inputs: Output[], ctx: never) => unknown;
    }
  : unknown;

/** The type of the `tasks` option. */
export type GivenTasks<Tasks, App, Schemas = unknown, Inputs = unknown> = FirstPass<
  Tasks,
  Schemas,
  Inputs
> &
  (UntypedTasks extends Tasks
    ? NoInfer<InlineTasks<App, Schemas, Inputs>>
    : TaskMap<NoInfer<App>> &
        Tasks &
        NoInfer<{ [Name in keyof Tasks]: MatchesSchema<Tasks[Name]> }>);

type HandlerThatNeeds<App> = (input: never, ctx: { app: App }) => unknown;

/**
 * Adds no constraint to a queue's options. From them it infers `Given`, the names of the options that are there,
 * and `Needed`, the `app` that the handlers ask for.
 */
export type InferAppUse<Given extends string, Needed> = { [Name in Given]?: unknown } & ([
  Given,
] extends ["no option has this name"]
  ? {
      tasks: Record<
        string,
        | HandlerThatNeeds<Needed>
        | { run: HandlerThatNeeds<Needed> }
        | { runMany: HandlerThatNeeds<Needed> }
      >;
    }
  : unknown);

import type { ComponentChildren } from "preact";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import { cell, useCell } from "../cell.js";

/** Something to ask before a change. */
export interface Question {
  title: string;
  /** The consequences, and any fields to fill in. */
  body: ComponentChildren;
  /** The word on the button that agrees. */
  verb: string;
  isDestructive?: boolean;
}

/** The fields of a form, by name. */
export type Answers = Record<string, string>;

const asked = cell<(Question & { answer(answers: Answers | undefined): void }) | undefined>(
  undefined,
);
const notice = cell<{ text: string; isError: boolean } | undefined>(undefined);

/** What a form holds now. */
export function answersOf(form: HTMLFormElement): Answers {
  return Object.fromEntries(
    [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]),
  );
}

/** Resolves to the dialog's fields, or to undefined if it is dismissed. */
export function ask(question: Question): Promise<Answers | undefined> {
  return new Promise((answer) => asked.set({ ...question, answer }));
}

/** Shows how something went. An error stays until it is dismissed. */
export function tell(outcome: string | Error): void {
  const isError = outcome instanceof Error;
  notice.set({ text: isError ? outcome.message : outcome, isError });
}

/** Where `ask` shows its question. */
export function Dialog() {
  const question = useCell(asked);
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    if (question) dialog.current?.showModal();
  }, [question]);
  if (!question) return null;
  const end = (answers?: Answers) => {
    dialog.current?.close();
    asked.set(undefined);
    question.answer(answers);
  };
  return (
    <dialog ref={dialog} aria-labelledby="question" onCancel={() => end()}>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          end(answersOf(event.currentTarget));
        }}
      >
        <h2 id="question">{question.title}</h2>
        {question.body}
        <div class="buttons">
          <button type="button" onClick={() => end()}>
            Back
          </button>
          <button type="submit" class={question.isDestructive ? "danger solid" : "solid"}>
            {question.verb}
          </button>
        </div>
      </form>
    </dialog>
  );
}

/** Where `tell` shows its text. */
export function Toast() {
  const shown = useCell(notice);
  useEffect(() => {
    if (!shown || shown.isError) return;
    const timer = setTimeout(() => notice.set(undefined), 5000);
    return () => clearTimeout(timer);
  }, [shown]);
  return (
    <div role="status" class="toasts">
      {shown && (
        <p class={shown.isError ? "toast failed" : "toast finished"}>
          <span>{shown.text}</span>
          <button
            type="button"
            class="quiet"
            aria-label="Dismiss"
            onClick={() => notice.set(undefined)}
          >
            ×
          </button>
        </p>
      )}
    </div>
  );
}

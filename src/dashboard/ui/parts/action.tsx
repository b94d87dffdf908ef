import { createContext } from "preact";
import { useContext, useState } from "preact/hooks";
import { type ActionName, post } from "../api.js";
import { refresh } from "../polling.js";
import { type Answers, ask, type Question, tell } from "./feedback.js";

/** Whether the server takes changes from this user. */
export const MayChange = createContext(false);

interface Props {
  label: string;
  /** What it acts on, for those who cannot see its row. */
  subject?: string;
  name: ActionName;
  body: object | ((answers: Answers) => object);
  /** Asked first. Its button repeats the label. */
  question?: (Omit<Question, "verb"> & { verb?: string }) | undefined;
  /** Runs when it has worked, and gives the words to show. */
  done(changed: number): string;
}

/** A button that makes a change and says how it went. Nothing, if the dashboard is read-only. */
export function Action({ label, subject, name, body, question, done }: Props) {
  const [isBusy, setBusy] = useState(false);
  if (!useContext(MayChange)) return null;
  const act = async () => {
    const answers = question ? await ask({ verb: label.replace("…", ""), ...question }) : {};
    if (!answers) return;
    setBusy(true);
    await post(name, typeof body === "function" ? body(answers) : body)
      .then(done)
      .then(tell, tell);
    setBusy(false);
    refresh();
  };
  return (
    <button
      type="button"
      class={question?.isDestructive ? "danger" : undefined}
      aria-label={subject && `${label} ${subject}`}
      aria-busy={isBusy}
      onClick={() => isBusy || act()}
    >
      {label}
    </button>
  );
}

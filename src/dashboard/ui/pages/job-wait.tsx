import type { Responses } from "../api.js";
import { Action } from "../components/action.js";
import { Time } from "../components/indicators.js";
import { Card, Facts } from "../components/panels.js";

/** Keeps the dialog open while its text is not JSON, so that a typing error does not lose it. */
function checkJson({ currentTarget: field }: { currentTarget: HTMLTextAreaElement }): void {
  try {
    if (field.value.trim()) JSON.parse(field.value);
    field.setCustomValidity("");
  } catch {
    field.setCustomValidity('This is not JSON. Text needs double quotes, as in "yes".');
  }
}

function SendMessage({ id, name }: { id: string; name: string }) {
  return (
    <Action
      label="Send the message…"
      name="job/send"
      confirmation={{
        title: `Send "${name}" to job ${id}`,
        verb: "Send",
        body: (
          <>
            <p>The job goes on with this value. A message cannot be changed once it is sent.</p>
            <label>
              Value as JSON, or empty for none
              <textarea name="json" rows={4} spellcheck={false} onInput={checkJson} />
            </label>
          </>
        ),
      }}
      body={({ json }) => ({ id, name, json: json || undefined })}
      onDone={() => `Sent "${name}" to job ${id}`}
    />
  );
}

/** The sleep or the wait for a message that a job has stopped at, if any. */
export function JobWait({ job: { id, awaiting } }: { job: Responses["job"] }) {
  if (!awaiting) return null;
  const { type, name, until } = awaiting;
  const end = until ? <Time at={until} /> : "never";
  return type === "sleep" ? (
    <Card title="Sleeping">
      <Facts of={{ Name: name, Wakes: end }} />
    </Card>
  ) : (
    <Card title="Waiting for a message" aside={<SendMessage id={id} name={name} />}>
      <Facts of={{ Name: name, "Times out": end }} />
    </Card>
  );
}

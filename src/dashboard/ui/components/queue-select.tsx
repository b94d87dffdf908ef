/** A form field that chooses one of the queues, or all. */
export function QueueSelect({ names, chosen }: { names: string[]; chosen: string | undefined }) {
  return (
    <select name="queue" aria-label="Queue" value={chosen ?? ""}>
      <option value="">All queues</option>
      {[...new Set(chosen ? [...names, chosen] : names)].map((name) => (
        <option key={name} value={name}>
          {name}
        </option>
      ))}
    </select>
  );
}

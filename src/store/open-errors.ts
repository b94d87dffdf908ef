// The errors that more than one store gives when it is opened.
import { JobwardenError } from "../base/index.js";

/** Loads an optional driver, or throws an error that says how to install it. */
export async function loadDriver<Module>(
  name: string,
  load: () => Promise<Module>,
  install = name,
): Promise<Module> {
  try {
    return await load();
  } catch (cause) {
    const isMissing = /MODULE_NOT_FOUND/.test(String((cause as { code?: unknown }).code));
    const problem = isMissing ? "is not installed" : "could not be loaded";
    const message = `This store needs "${name}", which ${problem}. Run: npm install ${install}`;
    throw new JobwardenError("STORE", message, { cause });
  }
}

/** Throws if a store was written by a later release, whose data this one might damage. */
export function refuseNewerSchema(store: string, found: number, known: number): void {
  if (found <= known) return;
  const versions = `has schema version ${found}, and this jobwarden knows only ${known}`;
  throw new JobwardenError("STORE", `${store} ${versions}. Upgrade jobwarden.`);
}

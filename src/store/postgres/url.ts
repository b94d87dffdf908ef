const QUERY = /\?.*/;

/** The parameters of a URL. `new URL` would refuse one that has a user and no host, which `pg` allows. */
export function parseParameters(url: string): URLSearchParams {
  return new URLSearchParams(QUERY.exec(url)?.[0]);
}

function withParameters(url: string, parameters: URLSearchParams): string {
  return `${url.replace(QUERY, "")}?${parameters}`;
}

/** Rewrites the TLS parameters of libpq and Prisma that `pg` would misread. */
export function toDriverUrl(url: string): string {
  const parameters = parseParameters(url);
  const before = parameters.toString();
  // `pg` would look for a file of that name. Without the parameter, it trusts Node's own authorities.
  if (parameters.get("sslrootcert") === "system") {
    parameters.delete("sslrootcert");
    if (!parameters.has("sslmode")) parameters.set("sslmode", "verify-full");
  }
  const acceptsAnyCertificate = parameters.get("sslaccept") === "accept_invalid_certs";
  if (acceptsAnyCertificate && /^(prefer|require)$/.test(parameters.get("sslmode") ?? "")) {
    parameters.set("sslmode", "no-verify");
  }
  return parameters.toString() === before ? url : withParameters(url, parameters);
}

/** The URL for a server that has no TLS, if this one allows that. `pg` does not fall back by itself. */
export function urlWithoutTls(url: string): string | undefined {
  const parameters = parseParameters(url);
  if (!/^(allow|prefer)$/.test(parameters.get("sslmode") ?? "")) return undefined;
  parameters.set("sslmode", "disable");
  return withParameters(url, parameters);
}

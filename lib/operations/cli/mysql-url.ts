import { readFile } from 'node:fs/promises';
import { errorText } from '../../primitives/errors.js';
import { UsageError } from './invocation.js';

interface TlsOptions {
  readonly rejectUnauthorized: boolean;
  readonly verifyIdentity?: boolean;
  readonly ca?: Buffer;
}

const UNCHECKED: TlsOptions = { rejectUnauthorized: false };
const SIGNED: TlsOptions = { rejectUnauthorized: true };
const VERIFIED: TlsOptions = { rejectUnauthorized: true, verifyIdentity: true };

/** How MySQL's own clients, hosting providers and Prisma ask for TLS. mysql2 would ignore these, and connect without it. */
const MODE_PARAMETER = /^ssl[-_]?(?:mode|accept)$/i;
const CA_PARAMETER = /^ssl(?:[-_]?ca|cert|rootcert)$/i;
const MODES = new Map<string, TlsOptions | undefined>([
  ['disabled', undefined],
  ['disable', undefined],
  ['required', UNCHECKED],
  ['require', UNCHECKED],
  ['accept_invalid_certs', UNCHECKED],
  ['verify_ca', SIGNED],
  ['verify_identity', VERIFIED],
  ['verify_full', VERIFIED],
  ['strict', VERIFIED],
  ['true', VERIFIED],
]);

/** Gives mysql2's options for a URL, whose query may also have any of mysql2's own. */
export async function mysqlOptionsOf(text: string): Promise<{ uri: string; ssl?: TlsOptions }> {
  const url = parse(text);
  let ssl: TlsOptions | undefined;
  let ca: Buffer | undefined;
  for (const [name, value] of new URLSearchParams(url.search)) {
    const mode = value.toLowerCase().replaceAll('-', '_');
    if (!/ssl|tls/i.test(name) || (name === 'ssl' && mode !== 'true')) continue;
    if (CA_PARAMETER.test(name)) ca = await readAuthority(name, value);
    else if ((name === 'ssl' || MODE_PARAMETER.test(name)) && MODES.has(mode)) ssl = MODES.get(mode);
    else
      throw new UsageError(
        `the URL of the database asks for TLS in an unknown way, with ${JSON.stringify(name)}; ` +
          'give ssl-mode as DISABLED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY, and a CA as ssl-ca=FILE',
      );
    url.searchParams.delete(name);
  }
  if (ca) ssl = { ...(ssl ?? VERIFIED), ca };
  return { uri: url.href, ...(ssl && { ssl }) };
}

function parse(text: string): URL {
  try {
    const url = new URL(text);
    for (const part of [url.username, url.password, url.pathname]) decodeURIComponent(part);
    if (url.pathname.length > 1) return url;
  } catch {
    // The error would show the password.
  }
  throw new UsageError(
    'the URL of the database must be like mysql://user:password@host:port/name, with characters such as % # / ? percent-encoded',
  );
}

function readAuthority(name: string, path: string): Promise<Buffer> {
  return readFile(path).catch((error: unknown) => {
    throw new UsageError(`cannot read the ${name} of the database's URL: ${errorText(error)}`);
  });
}

import { duration, integer, type OptionParser } from '../../primitives/option-parser.js';
import type { Endpoint } from '../port.js';

export type BrokerAddress = Endpoint & UrlParameters;

/** Where the broker is: `url`, or `hosts` with the other fields. */
export interface AddressOptions {
  /**
   * One `amqp://` or `amqps://` URL, or several: as a list, or in one string with commas. A URL may have the
   * parameters `heartbeat` (seconds), `frame_max` or `frameMax` (at least 8192), `channel_max` or `channelMax`, and
   * `connection_timeout` (milliseconds). `locale` and `auth_mechanism=plain` are accepted and change nothing. Any
   * other fails boot.
   */
  url?: string | readonly string[];
  /** Each is `host` or `host:port`. Nothing in these fields needs escaping. */
  hosts?: string | readonly string[];
  /** With `url`, these three replace what it says. */
  username?: string;
  password?: string;
  vhost?: string;
}

const ESCAPE_ADVICE = 'percent-encode reserved characters, or use the username, password and vhost options';

/** Replaces a `URL` object, alone or in a list, with its text. */
export function urlsAsText(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(urlsAsText);
  return value instanceof URL ? value.href : value;
}

/** No problem quotes a URL, since it holds a password. */
export function parseEndpoints(
  options: AddressOptions,
  hasTls: boolean,
  problems: string[],
): BrokerAddress[] {
  const { url, hosts, username, password, vhost } = options;
  if (url !== undefined && hosts !== undefined) problems.push('url and hosts are both set; keep one of them');
  const option = url === undefined ? 'hosts' : 'url';
  const urls = url === undefined ? hostUrls(hosts ?? [], hasTls) : split(url, /,(?=\s*amqps?:\/\/)/i);
  return urls.flatMap((text, index) => {
    const path = urls.length > 1 ? `${option}[${index}]` : option;
    const endpoint = parseUrl(text, path, problems);
    if (!endpoint) return [];
    if (hasTls && !endpoint.secure) problems.push(`${path} must start with amqps://, since tls is set`);
    return {
      ...endpoint,
      username: username ?? endpoint.username,
      password: password ?? endpoint.password,
      vhost: vhost || endpoint.vhost,
    };
  });
}

export function describeEndpoint({ secure, host, port, vhost }: Endpoint): string {
  const address = host.includes(':') ? `[${host}]` : host;
  return `${secure ? 'amqps' : 'amqp'}://${address}:${port}/${encodeURIComponent(vhost)}`;
}

function split(value: string | readonly string[], separator: RegExp): string[] {
  return (typeof value === 'string' ? value.split(separator) : value).map((part) => part.trim());
}

function hostUrls(hosts: string | readonly string[], secure: boolean): string[] {
  return split(hosts, /,/).map((host) => {
    if (/[/@?#]/.test(host)) return '';
    const isBareIpv6 = !host.startsWith('[') && host.split(':').length > 2;
    return `${secure ? 'amqps' : 'amqp'}://${isBareIpv6 ? `[${host}]` : host}`;
  });
}

function parseUrl(text: string, path: string, problems: string[]): BrokerAddress | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (path.startsWith('hosts') && !url?.hostname)
    return void problems.push(`${path} must be "host" or "host:port"`);
  if (!/^amqps?:\/\//i.test(text)) return void problems.push(`${path} must start with amqp:// or amqps://`);
  // A raw / ? or # in a password ends the authority early, and the rest would be taken for host and vhost.
  if (!url?.hostname || url.hash !== '' || (url.pathname + url.search).includes('@')) {
    return void problems.push(`${path} is not a valid URL; check its host and port, and ${ESCAPE_ADVICE}`);
  }
  const secure = url.protocol === 'amqps:';
  const anonymous = url.username === '' && url.password === '';
  try {
    return {
      secure,
      host: url.hostname.replace(/^\[|\]$/g, ''),
      port: url.port === '' ? (secure ? 5671 : 5672) : Number(url.port),
      username: anonymous ? 'guest' : decodeURIComponent(url.username),
      password: anonymous ? 'guest' : decodeURIComponent(url.password),
      vhost: decodeURIComponent(url.pathname.slice(1)) || '/',
      ...parseUrlParameters(url.searchParams, path, problems),
    };
  } catch {
    return void problems.push(`${path} has a % that starts no escape; ${ESCAPE_ADVICE}`);
  }
}

type UrlParameters = {
  [Name in 'heartbeatSeconds' | 'frameMax' | 'channelMax' | 'connectTimeoutMs']?: number;
};

/** With `zeroIsUnset`, a 0 means that the URL sets no limit. */
type Limit = { field: keyof UrlParameters; read: OptionParser<number>; zeroIsUnset?: true };

const LIMITS = new Map<string, Limit>([
  ['heartbeat', { field: 'heartbeatSeconds', read: integer(0, 65_535) }],
  ['frame_max', { field: 'frameMax', read: integer(8192, 2 ** 31), zeroIsUnset: true }],
  ['frameMax', { field: 'frameMax', read: integer(8192, 2 ** 31), zeroIsUnset: true }],
  ['channel_max', { field: 'channelMax', read: integer(0, 65_535) }],
  ['channelMax', { field: 'channelMax', read: integer(0, 65_535) }],
  ['connection_timeout', { field: 'connectTimeoutMs', read: duration(1), zeroIsUnset: true }],
]);

const TLS_REMEDIES = new Map([
  ['cacertfile', "give the file's contents as the option tls.ca"],
  ['certfile', "give the file's contents as the option tls.cert"],
  ['keyfile', "give the file's contents as the option tls.key"],
  ['password', "give the key's password as the option tls.passphrase"],
  ['verify', 'the certificate is verified unless the option tls.rejectUnauthorized is false'],
  ['fail_if_no_peer_cert', 'the certificate is verified unless the option tls.rejectUnauthorized is false'],
  ['server_name_indication', 'use the option tls.servername'],
]);

/** Reads the query of a URL, in the spellings of RabbitMQ's URI specification and of amqplib. */
function parseUrlParameters(query: URLSearchParams, path: string, problems: string[]): UrlParameters {
  const parameters: UrlParameters = {};
  for (const [key, value] of query) {
    const where = `${key} in ${path}`;
    const limit = LIMITS.get(key);
    // RabbitMQ has only the locale en_US.
    if (key === 'locale' || (limit?.zeroIsUnset && value.trim() === '0')) continue;
    if (limit) {
      parameters[limit.field] = limit.read(value, where, problems);
    } else if (key === 'auth_mechanism') {
      const remedy = "to log in with a certificate, use the option credentials: 'external'";
      if (!/^(amq)?plain$/i.test(value)) problems.push(`${where} can only be plain; ${remedy}`);
    } else {
      const others =
        'it takes only heartbeat, frame_max, channel_max, connection_timeout, locale and auth_mechanism';
      problems.push(`${path} has the parameter "${key}"; ${TLS_REMEDIES.get(key) ?? others}`);
    }
  }
  return parameters;
}

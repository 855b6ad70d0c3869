import { duration, integer, type OptionParser } from '../../primitives/option-parser.js';

export interface UrlParameters {
  heartbeatSeconds?: number;
  frameMax?: number;
  channelMax?: number;
  connectTimeoutMs?: number;
}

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
export function parseUrlParameters(query: URLSearchParams, path: string, problems: string[]): UrlParameters {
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

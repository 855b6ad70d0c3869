import { duration, integer } from '../options/option-parser.js';

export interface UrlParameters {
  heartbeatSeconds?: number;
  frameMax?: number;
  channelMax?: number;
  connectTimeoutMs?: number;
}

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
    // For the frame size and the timeout, 0 means that the URL sets no limit.
    const isUnset = value.trim() === '0';
    switch (key) {
      case 'heartbeat':
        parameters.heartbeatSeconds = integer(0, 65_535)(value, where, problems);
        break;
      case 'frame_max':
      case 'frameMax':
        if (!isUnset) parameters.frameMax = integer(8192, 2 ** 31)(value, where, problems);
        break;
      case 'channel_max':
      case 'channelMax':
        parameters.channelMax = integer(0, 65_535)(value, where, problems);
        break;
      case 'connection_timeout':
        if (!isUnset) parameters.connectTimeoutMs = duration(1)(value, where, problems);
        break;
      // RabbitMQ has only en_US.
      case 'locale':
        break;
      case 'auth_mechanism':
        if (/^(amq)?plain$/i.test(value)) break;
        problems.push(
          `${where} can only be plain; to log in with a certificate, use the option credentials: 'external'`,
        );
        break;
      default: {
        const others =
          'it takes only heartbeat, frame_max, channel_max, connection_timeout, locale and auth_mechanism';
        problems.push(`${path} has the parameter "${key}"; ${TLS_REMEDIES.get(key) ?? others}`);
      }
    }
  }
  return parameters;
}

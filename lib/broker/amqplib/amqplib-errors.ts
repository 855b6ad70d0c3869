import { RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { outOfChannels } from '../broker-reply.js';
import type { ConnectRequest } from '../port.js';

const BY_REPLY_CODE = new Map<unknown, RabbitErrorCode>([
  [403, 'ACCESS_REFUSED'],
  [404, 'NOT_FOUND'],
  [405, 'PRECONDITION_FAILED'],
  [406, 'PRECONDITION_FAILED'],
]);

function replyCode(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code;
}

function brokerWords(error: unknown): string {
  const text = errorText(error);
  return /with message "(.*)"$/s.exec(text)?.[1] ?? text;
}

/** The broker's refusal of an operation, or `undefined` when the error is of another kind. */
export function channelError(cause: unknown): RabbitError | undefined {
  const code = BY_REPLY_CODE.get(replyCode(cause));
  return code && new RabbitError(code, brokerWords(cause), { cause });
}

export function connectionLost(cause?: unknown): RabbitError {
  const reason = cause === undefined ? '' : `: ${brokerWords(cause)}`;
  return new RabbitError('CONNECTION_LOST', `The connection to the broker was lost${reason}`, { cause });
}

export function openChannelError(cause: unknown): RabbitError {
  return errorText(cause).includes('No channels left') ? outOfChannels(cause) : connectionLost(cause);
}

/** amqplib's handshake errors have no codes, so they are told apart by their text. */
export function handshakeError(cause: unknown, request: ConnectRequest): RabbitError {
  const { host, port, username, vhost } = request.endpoint;
  const text = errorText(cause);
  const broker = `The broker at ${host}:${port}`;
  const user = request.externalAuth ? 'the client certificate' : `user "${username}"`;
  const refused = (message: string): RabbitError => new RabbitError('ACCESS_REFUSED', message, { cause });
  const unreachable = (message: string): RabbitError => new RabbitError('UNREACHABLE', message, { cause });

  if (text.includes('ACCESS-REFUSED')) {
    const remedy = request.externalAuth
      ? 'its name must be a user of the broker'
      : 'check the user name and password';
    return refused(`${broker} refused the login of ${user}; ${remedy}`);
  }
  if (text.includes('Expected ConnectionOpenOk')) {
    return refused(`${broker} refused vhost "${vhost}"; check that it exists and that ${user} may use it`);
  }
  if (text.includes('SASL mechanism')) {
    return refused(`${broker} does not offer this kind of login (${text}); check its auth_mechanisms`);
  }
  if (replyCode(cause) === 'ECONNREFUSED') {
    return unreachable(
      `Nothing listens at ${host}:${port} (ECONNREFUSED); check the address and that the broker runs`,
    );
  }
  const hint = request.endpoint.secure ? ' over TLS' : '';
  return unreachable(`${broker} cannot be reached${hint}: ${text.trim()}`);
}

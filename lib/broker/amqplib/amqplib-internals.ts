import type { Writable } from 'node:stream';
import type { Channel, ChannelModel } from 'amqplib';
import { errorText, RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import { type ConnectRequest, outOfChannels } from '../port.js';

// Every use of a private member of amqplib is in this file. One is replaced (`muxer.pipeFrom`), two are wrapped
// (`channel.sendImmediately` and `channel.acceptReply`), one is called (`channel.rpc`) and three are read (`channel.ch`,
// `connection.frameMax` and `connection.expectSocketClose`).

/** The versions that the fast path is tested with. package.json pins one of them, and a test checks that. */
export const TESTED_VERSIONS: readonly string[] = ['2.4.4'];

interface ConnectionInternals {
  readonly frameMax?: unknown;
  readonly expectSocketClose?: unknown;
  readonly muxer: { pipeFrom(frames: Writable): void };
}

/**
 * Sends the frames that amqplib makes for its channels to `write`, in place of its own writer. They must share one
 * queue with ours, or an ack could overtake the cancel before it. Only for a tested version.
 */
export function divertFrames(model: ChannelModel, write: (frame: Buffer, stream: Writable) => boolean): void {
  (model.connection as unknown as ConnectionInternals).muxer.pipeFrom = (stream) => {
    stream.write = (frame: Buffer): boolean => write(frame, stream);
  };
}

/** Only for a tested version. */
export function channelNumber(channel: Channel): number {
  return (channel as unknown as { ch: number }).ch;
}

/** The negotiated size of a frame, which one message's properties must fit. */
export function frameLimit(model: ChannelModel): number {
  const { frameMax } = model.connection as unknown as ConnectionInternals;
  return typeof frameMax === 'number' ? frameMax : Infinity;
}

/** A close that arrives together with the handshake's last frame is announced before anyone can listen. */
export function hasClosed(model: ChannelModel): boolean {
  return (model.connection as unknown as ConnectionInternals).expectSocketClose === true;
}

const BASIC_CANCEL = 3_932_190;
const BASIC_CANCEL_OK = BASIC_CANCEL + 1;

interface ChannelInternals {
  sendImmediately: (method: number, fields: { consumerTag?: string }) => unknown;
  acceptReply?: (frame: { id: number; fields: { consumerTag?: string } }) => unknown;
}

/**
 * RabbitMQ 3 answers a cancel twice when the quorum queue is being deleted. amqplib would end the connection over the
 * second answer, or take it for that of the next request.
 */
export function dropRepeatedCancelReplies(channel: Channel): void {
  const internals = channel as unknown as ChannelInternals;
  const { sendImmediately, acceptReply } = internals;
  if (!acceptReply) return;
  let awaited: string | undefined;
  internals.sendImmediately = (method, fields) => {
    if (method === BASIC_CANCEL) awaited = fields.consumerTag;
    return sendImmediately.call(channel, method, fields);
  };
  internals.acceptReply = (frame) => {
    if (frame.id === BASIC_CANCEL_OK && frame.fields.consumerTag !== awaited) return undefined;
    if (frame.id === BASIC_CANCEL_OK) awaited = undefined;
    return acceptReply.call(channel, frame);
  };
}

const TX_METHODS = { select: 5_898_250, commit: 5_898_260 } as const;

/** amqplib has no API for transactions, but it can send any method and wait for the reply. */
export async function transactionMethod(channel: Channel, method: keyof typeof TX_METHODS): Promise<void> {
  const { rpc } = channel as { rpc?: (method: number, fields: object, reply: number) => Promise<unknown> };
  if (typeof rpc !== 'function') throw new Error('This version of amqplib cannot send transaction methods');
  await rpc.call(channel, TX_METHODS[method], {}, TX_METHODS[method] + 1);
}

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

import type { TemporaryConnections } from '../connection/temporary-connections.js';
import { Sender } from '../publishing/sending/sender.js';
import { RequestMultiplexer, type RequestMultiplexerDeps } from './client/request-multiplexer.js';
import { ControlChannel } from './server/control-channel.js';
import { Replier } from './server/replier.js';
import type { RpcDeps } from './server/rpc-result-policy.js';
import { DirectWriter } from './wire/direct-writer.js';
import { ReplyAddressValidator } from './wire/reply-address-validator.js';

export interface RpcWiringDeps
  extends Omit<RequestMultiplexerDeps, 'writer' | 'caps'>, Pick<RpcDeps, 'notify' | 'log'> {
  readonly temporaryConnections: TemporaryConnections;
  /** Sends the replies that go to a queue. */
  readonly confirmed: Sender;
  /** The publisher's timeout. */
  readonly timeoutMs: number;
}

export interface RpcWiring {
  readonly multiplexer: RequestMultiplexer;
  readonly serverDeps: RpcDeps;
  /** To be flushed and closed with the connection. */
  readonly senders: readonly Sender[];
}

/** Creates the client and the server side of RPC for one connection. No channel opens until it is needed. */
export function wireRpc(given: RpcWiringDeps): RpcWiring {
  const { readiness, temporaryConnections, bufferLimit, timeoutMs } = given;
  const deps = {
    ...given,
    caps: { maxBuffered: bufferLimit.maxCount, maxBufferedBytes: bufferLimit.maxBytes },
    validator: new ReplyAddressValidator(readiness.connection, temporaryConnections, timeoutMs),
  };
  const sender = new Sender({ channels: 1, mode: 'written', resend: false, sendAttempts: 1 }, deps);
  const writer = new DirectWriter(sender, deps);
  const controlChannel = new ControlChannel(deps);
  const multiplexer = new RequestMultiplexer({ ...deps, writer });
  const replier = new Replier({ ...deps, plain: writer, controlled: controlChannel.writer });
  return {
    multiplexer,
    serverDeps: { ...deps, replier, controlChannel },
    senders: [sender, controlChannel.writer.sender, multiplexer.sender],
  };
}

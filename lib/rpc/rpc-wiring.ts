import type { TemporaryConnections } from '../broker/connection/temporary-connections.js';
import { Sender } from '../publishing/sending/sender.js';
import { RequestMultiplexer } from './client/request-multiplexer.js';
import { ControlChannel } from './server/control-channel.js';
import type { RpcServerDeps } from './server/rpc-server-deps.js';
import { DirectWriter } from './wire/direct-writer.js';
import { ReplyAddressValidator } from './wire/reply-address-validator.js';

interface RpcWiringDeps extends Omit<RpcServerDeps, 'writer' | 'controlChannel' | 'caps'> {
  readonly temporaryConnections: TemporaryConnections;
}

export interface RpcWiring {
  readonly multiplexer: RequestMultiplexer;
  readonly serverDeps: RpcServerDeps;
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
  const serverDeps = { ...deps, writer, controlChannel };
  const multiplexer = new RequestMultiplexer(serverDeps);
  return { multiplexer, serverDeps, senders: [sender, controlChannel.writer.sender, multiplexer.sender] };
}

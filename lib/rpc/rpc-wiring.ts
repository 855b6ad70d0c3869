import type { TemporaryConnections } from '../broker/connection/lenders.js';
import type { Sender } from '../publishing/sending/sender.js';
import { RequestMultiplexer } from './client/request-multiplexer.js';
import { ControlChannel } from './server/open-call.js';
import type { RpcServerDeps } from './server/replier.js';
import { DirectWriter, ReplyAddressValidator } from './wire/direct-replies.js';

interface RpcWiringDeps extends Omit<RpcServerDeps, 'writer' | 'controlChannel'> {
  readonly temporaryConnections: TemporaryConnections;
}

interface RpcWiring {
  readonly multiplexer: RequestMultiplexer;
  readonly serverDeps: RpcServerDeps;
  /** To be flushed and closed with the connection. */
  readonly senders: readonly Sender[];
}

/** Creates the client and the server side of RPC for one connection. No channel opens until it is needed. */
export function wireRpc(given: RpcWiringDeps): RpcWiring {
  const { readiness, temporaryConnections, timeoutMs } = given;
  const validator = new ReplyAddressValidator(readiness.connection, temporaryConnections, timeoutMs);
  const deps = { ...given, validator };
  const writer = new DirectWriter({ channels: 1 }, deps);
  const controlChannel = new ControlChannel(deps);
  const serverDeps = { ...deps, writer, controlChannel };
  const multiplexer = new RequestMultiplexer(serverDeps);
  const senders = [writer.sender, controlChannel.writer.sender, multiplexer.sender];
  return { multiplexer, serverDeps, senders };
}

import type { RpcDeps } from '../wire/rpc-deps.js';
import type { OpenCallDeps } from './open-call.js';

/** What the RPC handlers of one connection work with. */
export interface RpcServerDeps extends RpcDeps {
  /** Writes the replies of cancellable calls, which must stay in order with their control messages. */
  readonly controlChannel: OpenCallDeps;
}

import { HandlerBuilder, type HandlerConfig } from '../../consuming/handlers/handler-builder.js';
import type {
  QueueSourceOptions,
  RoutingOptions,
  SharedOptions,
} from '../../consuming/handlers/handler-options.js';
import type { Handler, HandlerDefinition } from '../../consuming/handlers/handler.js';
import { routingFields, sharedFields, sourceFields } from '../../consuming/handlers/option-parsers.js';
import type { RpcContract } from '../../messages/contracts/contract.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import { type Fields, flag } from '../../messages/options/option-parser.js';
import { formatOf } from '../../publishing/building/targets.js';
import { replyFormat } from '../wire/reply-format.js';
import type { RpcServerDeps } from './rpc-server-deps.js';
import { RpcResultPolicy } from './rpc-result-policy.js';

export interface RpcHandlerOptions extends SharedOptions, RoutingOptions, QueueSourceOptions {
  /**
   * With `false`, a failure is logged and gets no reply, so that a caller who takes any reply for a result
   * times out instead. Default `true`.
   */
  errorReplies?: boolean;
  /**
   * When the caller of a `cancellable` call unsubscribes or aborts, `ctx.signal` is aborted and the request is acked.
   * Default: what the contract says, else `false`. A call of `rpc.iterate` can always be cancelled.
   */
  cancellable?: boolean;
}

const rpcFields: Fields<RpcHandlerOptions> = {
  ...sharedFields,
  ...routingFields,
  ...sourceFields,
  errorReplies: flag,
  cancellable: flag,
};

export function buildRpcHandler(
  definition: HandlerDefinition,
  config: HandlerConfig,
  deps: RpcServerDeps,
  problems: string[],
): Handler | undefined {
  const builder = new HandlerBuilder(definition, 'rpc', rpcFields, config, problems);
  const source = builder.queueSource('classic');
  const contract = builder.contracts[0] as RpcContract | undefined;
  const reader = readerFor(contract?.response);
  const reply = { reader, format: formatOf(reader, contract?.contentType) };
  const rules = {
    format: replyFormat(reply.format),
    check: reader.check,
    isNest: builder.options.dialect === 'nest',
    sendsErrors: builder.options.errorReplies !== false,
    isCancellable: builder.options.cancellable ?? contract?.cancellable === true,
  };
  return builder.finish(
    'rpc',
    source && { ...source, reply, resultPolicy: new RpcResultPolicy(rules, deps) },
  );
}

import type { RabbitError } from '../../primitives/errors.js';
import type { OutgoingMessage } from '../../messages/message.js';
import { NO_NEEDS } from '../../broker/topology/declaration.js';
import { isDirectReply } from '../wire/reply-address.js';
import type { RpcServerDeps } from './rpc-server-deps.js';

/** How much may be unwritten for requests that are already acked. More would cost memory and gain no speed. */
const MAX_AHEAD = { count: 1000, bytes: 4 * 1024 * 1024 };

/**
 * Whether the request may be acked before this reply is written. When it may not, the request keeps its slot,
 * so a slow link or an alarm stops new work instead of filling the memory with replies.
 */
export function canRunAhead(deps: RpcServerDeps, { routingKey, body }: OutgoingMessage): boolean {
  const { writer, controlChannel, caps } = deps;
  const count = writer.unwritten.count + controlChannel.writer.unwritten.count;
  const bytes = writer.unwritten.bytes + controlChannel.writer.unwritten.bytes + body.length;
  return (
    isDirectReply(routingKey) &&
    count < Math.min(MAX_AHEAD.count, caps.maxBuffered) &&
    bytes <= Math.min(MAX_AHEAD.bytes, caps.maxBufferedBytes)
  );
}

/**
 * Sends a reply to where its request asked for it. `done` is called once: for a queue when the reply is confirmed
 * and routed, else when it is written.
 */
export function sendReply(
  deps: RpcServerDeps,
  message: OutgoingMessage,
  isControlled: boolean,
  done: (error?: RabbitError) => void,
): void {
  const { writer, controlChannel, confirmed, timeoutMs } = deps;
  if (isDirectReply(message.routingKey)) (isControlled ? controlChannel.writer : writer).write(message, done);
  else confirmed.submit({ message, needs: NO_NEEDS, timeoutMs, done });
}

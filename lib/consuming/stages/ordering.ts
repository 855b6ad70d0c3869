import type { MessageContext } from '../../messages/message.js';
import type { HandlerSettings } from '../handlers/handler.js';

/** The `orderBy` key of a message, as text. Throws what the user's function throws. */
export function orderKeyOf(
  payload: unknown,
  ctx: MessageContext,
  { orderBy }: HandlerSettings,
): string | undefined {
  const key: unknown = orderBy?.(payload, ctx);
  if (key === undefined || key === null) return undefined;
  return typeof key === 'object' ? JSON.stringify(key) : String(key as string);
}

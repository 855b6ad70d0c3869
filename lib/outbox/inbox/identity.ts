import { createHash } from 'node:crypto';
import type { HandlerSettings } from '../../consuming/handlers/handler.js';
import type { MessageContext } from '../../message/message.js';
import type { InboxEntry } from '../sql/inbox-queries.js';

/** What tells a message from others. It is `undefined` when the message has no id. */
export function identityOf(
  payload: unknown,
  ctx: MessageContext,
  { inbox }: HandlerSettings,
): string[] | undefined {
  const read = typeof inbox === 'object' ? inbox.id : undefined;
  const id: unknown = read ? read(payload, ctx) : ctx.messageId;
  const place = [ctx.queue, ctx.exchange, ctx.routingKey];
  if (Number.isFinite(id) || typeof id === 'bigint') return [...place, String(id)];
  if (typeof id !== 'string' || id === '') return undefined;
  // Another client's binary id has lost bytes in being read as UTF-8, so only the body can tell two of them apart.
  const isBinary = !read && id.includes('\ufffd');
  return isBinary ? [...place, id, createHash('sha256').update(ctx.raw).digest('hex')] : [...place, id];
}

export function missingId({ inbox }: HandlerSettings): string {
  return typeof inbox === 'object' && inbox.id
    ? 'inbox.id gave no string for this message, so a duplicate could not be recognised'
    : 'the message has no messageId, so the inbox could not recognise a duplicate; set one, or give inbox: { id }';
}

/**
 * Names the messages that a handler sends after the message that it handles, and after their own routes and bodies. A
 * failover can undo a commit whose messages have already left. The handler then runs again and sends them under the same
 * ids, so the next inbox drops them.
 */
export function followUpIds(owner: string, entry: InboxEntry): (route: string, body: Buffer) => string {
  const counts = new Map<string, number>();
  return (route, body) => {
    const content = createHash('sha256')
      .update(JSON.stringify([owner, entry.identity, entry.pattern, route]))
      .update(body)
      .digest('hex');
    const count = (counts.get(content) ?? 0) + 1;
    counts.set(content, count);
    const hex = createHash('sha256').update(`${content} ${count}`).digest('hex');
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
  };
}

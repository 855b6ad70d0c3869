import { createHash } from 'node:crypto';
import type { HandlerSettings } from '../../consuming/handlers/handler.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import type { MessageIds } from '../../publishing/building/message-builder.js';
import type { InboxEntry } from '../store/store.js';
import type { BatchSplitter } from './batch-splitter.js';

/** One handler that has the `inbox` option. */
export interface InboxHandler {
  readonly name: string;
  readonly owner: string;
  readonly pattern: string;
  readonly settings: HandlerSettings;
  readonly splitter: BatchSplitter;
}

/** A message that has an id, on its way into a transaction. */
export interface Identified {
  readonly ctx: MessageContext;
  readonly entry: InboxEntry;
}

/** Gives the outcome that parks a message without an id. Throws what `inbox.id` throws. */
export function identify(
  { owner, pattern, settings }: InboxHandler,
  payload: unknown,
  ctx: MessageContext,
): Identified | Outcome {
  const identity = identityOf(payload, ctx, settings);
  return identity ? { ctx, entry: { owner, identity, pattern } } : Outcome.poison(missingId(settings));
}

/** What tells a message from others. */
function identityOf(payload: unknown, ctx: MessageContext, { inbox }: HandlerSettings): string[] | undefined {
  const read = typeof inbox === 'object' ? inbox.id : undefined;
  const id: unknown = read ? read(payload, ctx) : ctx.messageId;
  const place = [ctx.queue, ctx.exchange, ctx.routingKey];
  if (Number.isFinite(id) || typeof id === 'bigint') return [...place, String(id)];
  if (typeof id !== 'string' || id === '') return undefined;
  // Another client's binary id has lost bytes in being read as UTF-8, so only the body can tell two of them apart.
  const isBinary = !read && id.includes('\ufffd');
  return isBinary ? [...place, id, digestOf(ctx.raw)] : [...place, id];
}

function missingId({ inbox }: HandlerSettings): string {
  return typeof inbox === 'object' && inbox.id
    ? 'inbox.id gave no string for this message, so a duplicate could not be recognised'
    : 'the message has no messageId, so the inbox could not recognise a duplicate; set one, or give inbox: { id }';
}

/**
 * Names the messages that a handler sends after `source`, which stands for the message that it handles. A failover can
 * undo a commit whose messages have already left. The handler then runs again and sends them under the same ids, so the
 * next inbox drops them.
 *
 * The first message on a route is known by that route, since its body may hold the time. Further ones may come from a
 * loop over rows that have changed, so they are known by their bodies too, and a new one is never taken for an old one.
 */
export function followUpIds(source: readonly string[]): MessageIds {
  const counts = new Map<string, number>();
  const next = (name: string): number => counts.set(name, (counts.get(name) ?? 0) + 1).get(name) as number;
  return (route, body) => {
    const name = next(route) === 1 ? route : `${route} ${digestOf(body)}`;
    const hex = digestOf(JSON.stringify([source, name, name === route ? 0 : next(name)]));
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
  };
}

/**
 * The ids for what a handler sends while it handles these messages. Which of a batch's messages has caused a follow-up is
 * unknown, so only the same batch gives the same id, and only to the same body. No new follow-up is taken for an old one.
 */
export function idsAfter(messages: readonly Identified[]): MessageIds {
  let ids: MessageIds | undefined;
  if (messages.length === 1)
    return (route, body) => (ids ??= followUpIds(sourceOf(messages[0]!)))(route, body);
  return (route, body) => {
    ids ??= followUpIds([digestOf(JSON.stringify(messages.map(sourceOf)))]);
    return ids(`${route} ${digestOf(body)}`, body);
  };
}

/** An id from `inbox.id` may come again after `retentionMs`, in a new message whose follow-ups are new too. */
function sourceOf({ entry: { owner, identity, pattern }, ctx }: Identified): string[] {
  return [owner, ...identity, pattern, ctx.messageId ?? digestOf(ctx.raw)];
}

export function digestOf(content: string | Buffer): string {
  return createHash('sha256').update(content).digest('hex');
}

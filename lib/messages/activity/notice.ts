import type { RabbitError } from '../../primitives/errors.js';
import type { PoisonReason } from '../header-names.js';
import type { ActivityBody } from './activity.js';

/** Which of a module's two AMQP connections. */
export type ConnectionRole = 'consuming' | 'publishing';

export type NoticeBody =
  /** Each time that a connection opens. */
  | { type: 'connected'; role: ConnectionRole; endpoint: string }
  | { type: 'disconnected'; role: ConnectionRole; error: RabbitError }
  /** Try number `attempt` follows in `delayMs`. */
  | { type: 'recovering'; role: ConnectionRole; attempt: number; delayMs: number; error: RabbitError }
  /** A lost connection is open again, and the topology is declared again. */
  | { type: 'recovered'; role: ConnectionRole; downtimeMs: number }
  /** The broker has a memory or disk alarm, and takes no publishes. */
  | { type: 'blocked'; role: ConnectionRole; reason: string }
  | { type: 'unblocked'; role: ConnectionRole }
  | { type: 'channel-error'; role: ConnectionRole; queue?: string; error: RabbitError }
  | { type: 'consumer-started'; queue: string; handlers: readonly string[] }
  /** The broker ended the consumer, as when its queue is deleted. */
  | { type: 'consumer-cancelled'; queue: string; handlers: readonly string[] }
  /** It was paused, stopped or lost; `error` is set when it was lost. */
  | { type: 'consumer-stopped'; queue: string; handlers: readonly string[]; error?: RabbitError }
  /** A mandatory message reached no queue. */
  | { type: 'returned'; exchange: string; routingKey: string; messageId?: string }
  | {
      type: 'republished';
      queue: string;
      handler?: string;
      messageId?: string;
      attempt: number;
      delayMs: number;
    }
  | {
      type: 'poisoned';
      queue: string;
      handler?: string;
      messageId?: string;
      attempt: number;
      reason: PoisonReason;
      error: string;
    };

/** Something that happened on the named `connection`. It never holds a password or a body, though an error's text may quote a value. */
export type RabbitNotice = Readonly<NoticeBody & { connection: string }>;

/**
 * A notice, or one of the newer kinds of activity. This union is open: later releases add kinds, so give a `switch`
 * over it a `default` branch that ignores them.
 */
export type RabbitActivity = Readonly<(NoticeBody | ActivityBody) & { connection: string }>;

export type Notify = (notice: NoticeBody | ActivityBody) => void;

const NOTICE_TYPES: Readonly<Record<NoticeBody['type'], true>> = {
  connected: true,
  disconnected: true,
  recovering: true,
  recovered: true,
  blocked: true,
  unblocked: true,
  'channel-error': true,
  'consumer-started': true,
  'consumer-cancelled': true,
  'consumer-stopped': true,
  returned: true,
  republished: true,
  poisoned: true,
};

export function isNotice(activity: RabbitActivity): activity is RabbitNotice {
  return activity.type in NOTICE_TYPES;
}

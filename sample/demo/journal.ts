import { Injectable } from '@nestjs/common';
import { EventHandler, type MessageContext, RabbitMonitor, type RabbitNotice } from 'nestjs-warren';
import { Subject } from 'rxjs';
import { dollars, Emails, type PlacedOrder, type Refusal } from '../contracts.js';
import { MailServer } from '../mail/mail-server.js';

type AnyEvent = PlacedOrder & Refusal;

const EVENT_TEXTS: Record<string, (event: AnyEvent) => string> = {
  'order.placed': ({ totalCents }) => `placed for ${dollars(totalCents)}`,
  'stock.reserved': () => 'the warehouse reserved its stock',
  'payment.received': ({ totalCents }) => `billing received ${dollars(totalCents)}`,
  'order.confirmed': () => 'confirmed',
  'order.cancelled': ({ reason }) => `cancelled: ${reason}`,
  'stock.released': () => 'the warehouse released its stock',
};

/** The services run side by side, so an order's story is told in this order instead of by time. */
export const STEPS: readonly string[] = [...Object.keys(EVENT_TEXTS), 'email.retried', 'email.ended'];

export interface JournalEntry {
  readonly orderId: string;
  /** One of `STEPS`. */
  readonly step: string;
  readonly text: string;
}

/** Watches the shop from outside. The report is made of these entries alone, so it tells only what was observed. */
@Injectable()
export class Journal {
  readonly entries$ = new Subject<JournalEntry>();

  constructor(monitor: RabbitMonitor, mailServer: MailServer) {
    monitor.notices$.subscribe((notice) => this.recordMailFailure(notice));
    mailServer.accepted$.subscribe(({ id, to }) => this.record(id, 'email.ended', `email sent to ${to}`));
  }

  @EventHandler({ exchange: 'shop', pattern: '#', queue: 'shop.journal' })
  recordEvent(event: AnyEvent, { routingKey }: MessageContext): void {
    const text = EVENT_TEXTS[routingKey]?.(event);
    if (text) this.record(event.id, routingKey, text);
  }

  private recordMailFailure(notice: RabbitNotice): void {
    if (notice.type !== 'republished' && notice.type !== 'poisoned') return;
    const { queue, messageId: orderId, attempt } = notice;
    if (queue !== Emails.name || !orderId) return;
    if (notice.type === 'republished')
      this.record(orderId, 'email.retried', `email attempt ${attempt} failed; next in ${notice.delayMs} ms`);
    else
      this.record(
        orderId,
        'email.ended',
        `email parked in ${queue}.poison after attempt ${attempt}: ${notice.error}`,
      );
  }

  private record(orderId: string, step: string, text: string): void {
    this.entries$.next({ orderId, step, text });
  }
}

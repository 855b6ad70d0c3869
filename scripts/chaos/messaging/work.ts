import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Type } from '@nestjs/common';
import { type MessageContext, Outcome, RabbitMonitor } from 'nestjs-warren';
import { bootApp, settings } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { PLANNED_EXIT_CODE } from '../rig/settings.js';
import { record } from './contracts.js';
import { type Kind, mustBeRejected, type Payload, RETRY, type Switch, textOf } from './workload.js';

export function isOn(name: Switch): boolean {
  return existsSync(join(settings.folder, name));
}

export function begin(kind: Kind, { n, text }: Payload, { headers }: MessageContext): void {
  const isCopy = 'X-Original-Queue' in headers || 'X-Crash-Suspect' in headers || undefined;
  record({ is: 'began', n, at: now(), kind, intact: text === textOf(n), isCopy });
}

/** Does what the message's fate says. */
export async function work({ n, fate }: Payload, ctx: MessageContext): Promise<Outcome> {
  await sleep(fate === 'slow' ? 200 : n % 5);
  if (fate === 'killer') process.exit(PLANNED_EXIT_CODE);
  if (fate === 'refused') return Outcome.poison('as planned');
  if (fate === 'broken' || (fate === 'flaky' && ctx.attempt <= 2)) throw new Error('as planned');
  if (fate === 'rejected-later' && ctx.attempt === 1) throw new Error('as planned');
  if (mustBeRejected(fate)) return Outcome.reject();
  if (fate === 'hesitant' && ctx.attempt === 1) return Outcome.retry();
  if (fate === 'stuck' && ctx.attempt === 1 && !ctx.signal.aborted) await once(ctx.signal, 'abort');
  // An interrupted attempt does no work, so a message that the library acked all the same is seen to be lost.
  ctx.signal.throwIfAborted();
  record({ is: 'handled', n });
  return Outcome.ack();
}

export function handle(kind: Kind, payload: Payload, ctx: MessageContext): Promise<Outcome> {
  begin(kind, payload, ctx);
  return work(payload, ctx);
}

function recordHealthAndParking(monitor: RabbitMonitor): object {
  const sample = (): void =>
    record({ is: 'health', at: now(), isUp: monitor.health().rabbitmq.status === 'up' });
  setInterval(sample, 500).unref();
  return monitor.notices$.subscribe((notice) => {
    if (notice.type === 'poisoned') record({ is: 'parked', n: Number(notice.messageId ?? -1), at: now() });
  });
}

export async function bootWorker(handlers: Type[]): Promise<void> {
  const observer = { provide: 'observer', inject: [RabbitMonitor], useFactory: recordHealthAndParking };
  const consumers = { concurrency: settings.prefetch / 2, timeoutMs: 1000, retry: RETRY };
  await bootApp({ providers: [observer, ...handlers] }, { consumers });
}

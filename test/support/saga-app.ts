import { defineEvent, defineQueue, Publisher, type RabbitNotice } from 'nestjs-warren';
import { Sagas } from 'nestjs-warren/sagas';
import { z } from 'zod';
import { bootOutbox } from './outbox-app.js';

const payload = z.object({ id: z.any().optional(), amount: z.number().optional() });
export type Order = z.infer<typeof payload>;
export const Placed = defineEvent('placed', { exchange: 'shop', payload });
export const Paid = defineEvent('paid', { exchange: 'shop', payload });
export const Notes = defineQueue('notes', { payload: z.string() });
export const byId = ({ id }: Order) => id;

/** One instance of the service `test`, on this test's vhost and database. */
export async function bootSagas(providers: any[], setup: Parameters<typeof bootOutbox>[0] = {}) {
  const booted = await bootOutbox({ providers, ...setup });
  const ignored: Extract<RabbitNotice, { type: 'saga-ignored' }>[] = [];
  booted.monitor.notices$.subscribe((activity) => activity.type === 'saga-ignored' && ignored.push(activity));
  return { ...booted, ignored, publisher: booted.app.get(Publisher), sagas: booted.app.get(Sagas) };
}

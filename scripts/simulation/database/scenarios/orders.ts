import { errorText, hasCode, ignore } from '../../../../lib/primitives/errors.js';
import type { Random } from '../../time/random.js';
import type { Service } from '../service.js';
import { query } from '../store/session.js';
import { ReceiptIssued, RECEIPTS } from './receipts.js';
import { Habits, type Scenario, type Stage } from './scenario.js';

/** Requests that write messages in `outbox.transaction`: with keys and without, scheduled, replaced and cancelled. */
export function orders({ world, sent, serviceOf }: Stage, random: Random): Scenario {
  const habits = new Habits(world, random);
  const [keys, timeoutMs] = [random.pick([1, 2, 6]), random.pick([500, 4000, 20_000])];
  const schedules = random.chance(0.6);
  let count = 0;

  async function write(service: Service, tx: unknown, order: string): Promise<unknown> {
    const { publisher } = service.instance.runtime;
    const writer = service.outbox.in(tx);
    // Keys and names belong to an owner.
    const { owner = '' } = service.options;
    const delayMs = random.duration(1, 15_000);
    const notBeforeMs = world.clock.now() + delayMs;
    const kind = random.pick(
      schedules
        ? ['keyed', 'keyed', 'joined', 'delayed', 'named', 'named', 'cancel']
        : ['keyed', 'keyed', 'joined', 'plain'],
    );
    const [key, scheduleId] = [`${owner}k${random.int(1, keys)}`, `${owner}name${random.int(1, 3)}`];
    switch (kind) {
      case 'keyed': {
        const payload = await sent.expect(tx, { order: key });
        return random.chance(0.3)
          ? writer.emit(ReceiptIssued, payload, { key })
          : writer.send(RECEIPTS, payload, { key });
      }
      case 'plain':
        return writer.send(RECEIPTS, await sent.expect(tx, {}));
      case 'joined':
        // The commit waits for a publish that nobody awaits.
        return void publisher.send(RECEIPTS, await sent.expect(tx, { order })).catch(ignore);
      case 'delayed':
        return publisher.send(RECEIPTS, await sent.expect(tx, { notBeforeMs }), { delayMs });
      case 'named': {
        const payload = await sent.expect(tx, { notBeforeMs, scheduleId });
        return writer.send(RECEIPTS, payload, { at: new Date(notBeforeMs), scheduleId });
      }
      default:
        return (await writer.cancel(scheduleId)) && sent.cancelled(tx, scheduleId);
    }
  }

  async function place(service: Service): Promise<void> {
    const order = `order${++count}`;
    let hasCommitted = false;
    const failure = await service.request(order, timeoutMs, async (tx) => {
      await query(tx, (transaction) => transaction.onCommit(() => (hasCommitted = true)));
      for (let left = random.int(1, 4); left > 0; left--) {
        if (left === 1) await habits.misbehave(service, timeoutMs);
        await write(service, tx, order);
        await habits.dawdle(service, tx);
      }
    });
    const isInDoubt =
      hasCode(failure?.error, 'DATABASE') && errorText(failure?.error).includes('may or may not');
    if (!isInDoubt && hasCommitted === (failure !== undefined))
      world.fail('sent if committed', `the caller was told wrongly whether ${order} has committed`, order);
  }

  /** An operator ends the wait of a stuck message. */
  async function retryStuck({ outbox }: Service): Promise<void> {
    const stuck = random.pick((await outbox.status()).stuckMessages);
    if (stuck) await outbox.retry(stuck.id);
  }

  return {
    load() {
      world.spread(random, random.int(4, 20), (instance) => void place(serviceOf(instance)));
      world.spread(random, 2, (instance) => void retryStuck(serviceOf(instance)).catch(ignore));
    },
  };
}

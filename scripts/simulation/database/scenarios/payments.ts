import type { ConsumerOptions } from '../../../../lib/consuming/handlers/handler-options.js';
import type { MessageContext } from '../../../../lib/messages/message.js';
import { ignore } from '../../../../lib/primitives/errors.js';
import { describe } from '../../messaging/choices.js';
import type { Random } from '../../time/random.js';
import { InboxLedger } from '../checks/inbox-ledger.js';
import type { Payload } from '../checks/outbox-ledger.js';
import type { Service } from '../service.js';
import { RECEIPTS } from './receipts.js';
import { chooseInboxOptions, Habits, type Scenario, type Stage } from './scenario.js';

const PAYMENTS = 'payments';

/** An inbox handler that gets duplicates, writes, and sends follow-up messages. */
export function payments({ world, sent }: Stage, random: Random): Scenario {
  const habits = new Habits(world, random);
  const isOrdered = random.chance(0.4);
  const isBatched = !isOrdered && random.fork('batch').chance(0.5);
  const options: ConsumerOptions<Payload> = {
    ...chooseInboxOptions(random),
    queue: PAYMENTS,
    inbox: random.chance(0.2) ? { id: ({ id }) => id } : true,
    ...(isOrdered ? { orderBy: ({ key }) => key } : random.chance(0.3) && { onError: 'retry' }),
    ...(isBatched && { batch: { size: random.pick([2, 5, 20]), waitMs: random.pick([0, 300, 5000]) } }),
  };
  world.trace.note('setup', `an inbox handler with ${describe(options)}`);
  const ledger = new InboxLedger(world, PAYMENTS, () => isOrdered);
  const findsItsTransaction = random.chance(0.4);
  const payloads: Payload[] = [];
  let runs = 0;

  async function handle(service: Service, { key }: Payload, ctx: MessageContext): Promise<unknown> {
    const { publisher } = service.instance.runtime;
    const tx = ctx.transaction;
    const order = isOrdered ? `${PAYMENTS} ${key}` : `run${++runs}`;
    await habits.dawdle(service, tx);
    if (findsItsTransaction) {
      // A handler that has outlived its transaction must not get a new one.
      const outcome = await habits.misbehave(service, options.timeoutMs!, ctx);
      if (outcome) return outcome;
      await service.outbox.transaction((found) => ledger.write(ctx, found));
    } else await ledger.write(ctx);
    for (let left = random.int(0, 2); left > 0; left--) {
      const delayMs = random.chance(0.15) ? random.duration(1, 5000) : undefined;
      const intent = delayMs ? { notBeforeMs: world.clock.now() + delayMs } : { order };
      const payload = await sent.expect(tx, intent);
      if (left === 1 && random.chance(0.3)) {
        // A handler that has outlived its transaction must not get its message out.
        const outcome = await habits.misbehave(service, options.timeoutMs!, ctx);
        if (outcome) return outcome;
      }
      const sending = publisher.send(RECEIPTS, payload, { delayMs });
      if (random.chance(0.7)) await sending;
      else sending.catch(ignore);
    }
    await habits.dawdle(service, tx);
    return habits.misbehave(service, options.timeoutMs!, ctx);
  }

  /** Fails as a whole, or for single messages. */
  async function handleBatch(
    service: Service,
    batch: Payload[],
    contexts: MessageContext[],
  ): Promise<unknown> {
    if (random.chance(0.5)) return batch.map((payload, at) => handle(service, payload, contexts[at]!));
    const outcomes: unknown[] = [];
    for (const [at, payload] of batch.entries()) outcomes.push(await handle(service, payload, contexts[at]!));
    return outcomes;
  }

  return {
    handlers: (service) => [
      {
        kind: 'consumer',
        label: PAYMENTS,
        source: options,
        invoke: ({ payload, ctx }) => (isBatched ? handleBatch : handle)(service, payload, ctx),
      },
    ],
    load: () =>
      world.spread(random, random.int(5, 24), ({ runtime }) => {
        const isRepeat = payloads.length > 0 && random.chance(0.3);
        if (!isRepeat) payloads.push({ id: `pay${payloads.length + 1}`, key: `k${random.int(1, 3)}` });
        const payload = isRepeat ? random.pick(payloads.slice(-3))! : payloads.at(-1)!;
        runtime.publisher.send(PAYMENTS, payload, { messageId: payload.id }).catch(ignore);
      }),
    unfinished: () => ledger.unfinished(),
  };
}

import { defineEvent } from '../../../../lib/messages/contracts/contract.js';
import type { MessageContext } from '../../../../lib/messages/message.js';
import type { Random } from '../../time/random.js';
import { InboxLedger } from '../checks/inbox-ledger.js';
import type { Payload } from '../checks/outbox-ledger.js';
import type { Scenario, Stage } from './scenario.js';

export const RECEIPTS = 'receipts';
export const ReceiptIssued = defineEvent<Payload>('receipt.issued', { exchange: 'till' });

/** Takes all that the other scenarios send through the outbox. With an inbox, it must drop the relay's duplicates. */
export function receipts({ world }: Stage, random: Random, mayUseInbox: boolean): Scenario {
  const ledger =
    mayUseInbox && random.chance(0.5) ? new InboxLedger(world, RECEIPTS, () => false) : undefined;
  // A full queue refuses messages, which blocks their keys in the outbox.
  const isSmall = random.chance(0.25);
  if (isSmall)
    world.host.policies.push({
      appliesTo: (name) => name === RECEIPTS,
      rules: { maxLength: random.pick([1, 3]), rejectsWhenFull: true },
    });
  world.trace.note(
    'setup',
    `${RECEIPTS} has ${ledger ? 'an' : 'no'} inbox${isSmall ? ', and a length limit' : ''}`,
  );
  const source = {
    queue: RECEIPTS,
    bindings: [{ exchange: 'till', routingKeys: [ReceiptIssued.name] }],
    inbox: ledger !== undefined,
    ...(isSmall && { concurrency: 1, prefetch: 1 }),
  };
  return {
    handlers: ({ instance }) => [
      {
        kind: 'consumer',
        label: RECEIPTS,
        source,
        async invoke({ ctx }: { ctx: MessageContext }) {
          if (isSmall) await instance.appClock.sleep(random.duration(1, 200));
          await ledger?.write(ctx);
        },
      },
    ],
    unfinished: () => ledger?.unfinished(),
  };
}

import type { Guarantee } from './guarantees.js';

/** A fault that the library once had. `--fault` puts it back into the bundle, to show that the simulation finds it. */
export interface FixedFault {
  readonly name: string;
  readonly breaks: Guarantee;
  /** Relative to `lib`. */
  readonly file: string;
  /** This text occurs once in the file. */
  readonly fixed: string;
  readonly faulty: string;
}

export const FIXED_FAULTS: readonly FixedFault[] = [
  // `Outcome.reject()` discards the message.
  {
    name: 'dropped-reject',
    breaks: 'nothing lost',
    file: 'consuming/settlement/decision.ts',
    fixed: "kind === 'reject' && deadLetters",
    faulty: "kind === 'reject'",
  },
  // An `expires` policy deletes a poison queue while the app runs. Look for it with `--only events`.
  {
    name: 'expired-queue',
    breaks: 'nothing lost',
    file: 'broker/topology/queue-keeper.ts',
    fixed: 'connection.raw?.renewQueue &&',
    faulty: 'undefined &&',
  },
  // Two instances consume from an `orderBy` queue.
  {
    name: 'order-per-instance',
    breaks: 'order by key',
    file: 'consuming/stages/ordering.ts',
    fixed: 'hasActiveRole: sharesOrder && !spec.autoDelete',
    faulty: 'hasActiveRole: false',
  },
  // A new message with a retried one's headers starts at attempt 4.
  {
    name: 'inherited-attempts',
    breaks: 'limits hold',
    file: 'publishing/building/publish-options.ts',
    fixed: 'const HISTORY_HEADERS = [',
    faulty: 'const HISTORY_HEADERS = [], unused = [',
  },
  // One lost confirm holds up every later reply. Look for it with `--only calls`.
  {
    name: 'unanswered-calls',
    breaks: 'all drains',
    file: 'publishing/sending/channel-pool.ts',
    fixed: 'new PublishChannel(events, true)',
    faulty: 'new PublishChannel(events, false)',
  },
  // Calls whose confirms are lost keep their room in the buffer.
  {
    name: 'leaked-buffer',
    breaks: 'all drains',
    file: 'publishing/sending/publish-channel.ts',
    fixed: 'this.slots.take(at)?.publish.landed();',
    faulty: ';',
  },
  // Health is `up` during the shutdown.
  {
    name: 'up-in-shutdown',
    breaks: 'health tells the truth',
    file: 'runtime/rabbit-monitor.ts',
    fixed: "(this.phase === 'stopping' ? SHUTTING_DOWN : undefined) ??",
    faulty: '',
  },
  // A transaction that waits out an outage outlives the shutdown. Look for it with `--only jobs`.
  {
    name: 'timer-after-shutdown',
    breaks: 'clean shutdown',
    file: 'publishing/amqp-transactions.ts',
    fixed: '(readiness.isOpen || isClosed()) &&',
    faulty: 'readiness.isOpen &&',
  },
  // A handler that has timed out opens a new transaction. Look for it with `--only database`.
  {
    name: 'late-write',
    breaks: 'one effect',
    file: 'persistence/store/transactions.ts',
    fixed: "if (current?.state === 'failed')",
    faulty: 'if (false)',
  },
  // An outage of the database spends a message's attempts.
  {
    name: 'parked-in-outage',
    breaks: 'an outage parks nothing',
    file: 'persistence/inbox/availability.ts',
    fixed: '(await this.check()) ? rerun() : AFTER_OUTAGE',
    faulty: 'undefined',
  },
  // One saga's events run side by side. Look for it with `--only database`.
  {
    name: 'unordered-saga',
    breaks: 'order by key',
    file: 'persistence/sagas/saga-handlers.ts',
    fixed: 'orderBy: orderOf(step)',
    faulty: 'orderBy: () => undefined',
  },
];

export function putBack({ name, file, fixed, faulty }: FixedFault, source: string): string {
  const parts = source.split(fixed);
  if (parts.length !== 2)
    throw new Error(
      `The fault "${name}" cannot be put back: lib/${file} has "${fixed}" ${parts.length - 1} times, and not once. Update scripts/simulation/fixed-faults.ts`,
    );
  return parts.join(faulty);
}

/**
 * The files that `npm test` leaves to `npm run test:slow`, so that it ends within four minutes on two cores. They try
 * every combination of something, start servers or processes of their own, or move many messages.
 */
const SLOW_FILES = {
  unit: [
    'consuming/{option-pairs,outages,settling-properties}',
    'sagas/{state,turns}',
    'testing/faults-database',
  ],
  integration: [
    'cli/{bundled-app,topology}',
    'connection/{broker-trouble,outages,secure-login,silent-broker-parts}',
    'consuming/{crash-loop,full-queues,order-across-instances,untrusted-messages}',
    'dashboard/{mounting,parked-messages}',
    'outbox/{inbox-outage,last-release,relay-load,silent-connections}',
    'poison/{poison-looking,replay-room}',
  ],
};

/** A project's files for the part that `WARREN_TESTS` names: `slow`, `all`, or by default those that are not slow. */
export function filesOf(project: keyof typeof SLOW_FILES, ...others: string[]) {
  const slow = SLOW_FILES[project].map((file) => `test/${project}/${file}.spec.ts`);
  if (process.env.WARREN_TESTS === 'slow') return { include: slow };
  const include = [`test/${project}/**/*.spec.ts`, ...others];
  return { include, exclude: process.env.WARREN_TESTS === 'all' ? [] : slow };
}

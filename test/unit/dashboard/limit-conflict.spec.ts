import { expect, test } from 'vitest';
import { statusOf } from '../../../lib/operations/status/status.js';

// The page is a project of its own, whose types need a browser's.
const { concernsOf } = await import('../../../dashboard/data/concerns.js' as string);

test('a shared limit is a warning only while its definitions differ', () => {
  const consumers = [
    { queue: 'charges', state: 'consuming', limit: { name: 'psp', conflict: 'They differ.' } },
    { queue: 'mails', state: 'consuming', limit: { name: 'smtp' } },
  ];
  const status = { value: statusOf('app', [], [], 0) };

  const concerns = concernsOf({ overview: { connections: [{ name: 'default', status, consumers }] } });

  expect(concerns).toMatchObject([{ severity: 'warning', queue: 'charges', problem: 'They differ.' }]);
});

import { expect, test } from 'vitest';
import { expandIds } from '../../../lib/operations/cli/poison-runner.js';
import { RabbitError } from '../../../lib/primitives/errors.js';

const UUID = '7f3a9c2e-1b4d-4e8a-9c3f-2a1b3c4d5e6f';
const HASH = '7f3a9c2e1b4d4e8a9c3f';

function expandForPurge(given: string, messageId: string) {
  const poison: any = { list: async (_: string, { where }: any) => where({ messageId }) };
  return expandIds([given], poison, [{ queue: 'jobs', location: {} }], { changes: true });
}

test.each([UUID, HASH])('a command that removes messages takes the start of %s', async (id) => {
  expect(await expandForPurge('7f3a', id)).toEqual([id]);
});

test.each([UUID, HASH])('a repeated purge of %s-1 does not take the message that ends in -12', async (id) => {
  await expect(expandForPurge(`${id}-1`, `${id}-12`)).rejects.toThrow('give the whole id');
});

test('a purge takes only whole ids while one of its queues cannot be read', async () => {
  const poison: any = {
    list: async (queue: string, { where }: any) => {
      if (queue === 'busy') throw new RabbitError('PRECONDITION_FAILED', 'It has another reader');
      where({ messageId: HASH });
    },
  };
  const targets = ['busy', 'jobs'].map((queue) => ({ queue, location: {} }));

  expect(await expandIds([HASH], poison, targets, { changes: true })).toEqual([HASH]);
  await expect(expandIds(['7f3a'], poison, targets, { changes: true })).rejects.toThrow('give the whole id');
});

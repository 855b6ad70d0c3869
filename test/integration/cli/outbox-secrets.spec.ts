import { expect, test } from 'vitest';
import { until } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';
import { warren } from '../../support/warren.js';

test('the error of a stuck outbox row is stored masked, and the command masks further fields in it', async () => {
  const { commit, outbox, db } = await bootOutbox();
  await commit((writer) => writer.send('to 4111111111111111 or iban=SECRET', 1));
  const stuck = await until(async () => (await outbox.status()).stuckMessages[0]);

  const { stdout } = await warren(['outbox', 'status', '--json', '--redact', 'iban'], {
    env: { DATABASE_URL: db.url },
  });

  expect(stuck.error).toContain('to [masked] or iban=SECRET');
  expect(stdout).toContain('to [masked] or iban=[masked]');
  expect(stdout).not.toMatch(/41111|SECRET/);
});

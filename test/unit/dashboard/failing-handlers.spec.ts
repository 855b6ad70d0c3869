import { expect, test } from 'vitest';
import { failingHandler, statusOf } from '../../../lib/operations/status/status.js';

// The page is a project of its own, whose types need a browser's.
const { concernsOf } = await import('../../../dashboard/data/concerns.js' as string);

function problems(failing: object[] | undefined): string[] {
  const consumers = [{ queue: 'jobs', handlers: ['Mailer.send'], state: 'consuming', failing }];
  const status = { value: { ...statusOf('app', [], [], 0), findings: failingHandler('jobs', 2) } };
  const concerns = concernsOf({ overview: { connections: [{ name: 'default', status, consumers }] } });
  return concerns.map(({ severity, problem }: Record<string, string>) => `${severity}: ${problem}`);
}

test("this instance's failing handler is one problem, with its error", () => {
  const since = new Date(Date.now() - 600_000).toISOString();

  expect(problems([{ handler: 'Mailer.send', since, error: 'the API is down' }])).toEqual([
    expect.stringMatching(/^critical: Mailer.send has failed on every message for 10 .*: the API is down/),
  ]);
});

test('a handler that fails only in other instances is a problem too', () => {
  expect(problems(undefined)).toEqual([expect.stringMatching(/^critical: .* in 2 instances/)]);
});

import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { rawClient } from '../support/raw-client.js';
import { createVhost } from '../support/vhost.js';
import { expectSuperset, runCommand } from './command.js';
import type { Version } from './projects.js';

const VERSIONS: Version[] = ['last', 'current'];
const POISON_COMMANDS = ['list', 'show', 'replay', 'export', 'import', 'purge', 'edit'];
const OTHER_COMMANDS = [
  'topology',
  'status',
  'dashboard',
  'outbox status',
  'outbox retry',
  'outbox discard',
  'db migrate',
  'db sql',
];

test.each([...POISON_COMMANDS.map((name) => `poison ${name}`), ...OTHER_COMMANDS])(
  '`warren %s` keeps its flags',
  async (command) => {
    const [released, current] = await Promise.all(
      VERSIONS.map(async (version) => {
        const { stdout } = await runCommand(version, [...command.split(' '), '--help']);
        return stdout.match(/(?<=^ +|, )--?[a-z][a-z-]*/gm) ?? [];
      }),
    );

    expect(released!.length).toBeGreaterThan(1);
    expect(current).toEqual(expect.arrayContaining(released!));
  },
);

/** What an operator's script does, with each flag. It gives the exit code and the JSON of each step. */
async function runScript(version: Version) {
  const { url } = await createVhost();
  const raw = await rawClient(url);
  const folder = mkdtempSync(join(tmpdir(), 'warren-compat-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const queue of ['jobs', 'jobs.poison', 'graveyard']) await raw.declareQueue(queue);
  for (let n = 1; n <= 6; n++) {
    const headers = {
      'X-Original-Queue': 'jobs',
      'X-Original-Exchange': 'shop',
      'X-Original-Routing-Key': 'order.placed',
      'X-Poison-Reason': n % 2 ? 'invalid' : 'handler',
      'X-Poison-Error': `order ${n} not found`,
      'X-Discarded-Time': `2020-01-0${n}T00:00:00.000Z`,
    };
    const body = n === 2 ? Buffer.from([0, 255]) : { n };
    await raw.send('jobs.poison', body, { messageId: `m${n}`, contentType: 'application/json', headers });
  }

  const file = join(folder, 'export.jsonl');
  const steps: Record<string, unknown> = {};
  for (const line of [
    'list jobs',
    'show jobs --reason handler --since 2020-01-02 --limit 2',
    'show jobs --id absent',
    'export jobs --output FILE',
    'import jobs FILE --dry-run',
    'import jobs FILE --poison-queue graveyard',
    'replay jobs --dry-run',
    'replay jobs --id m1 --id m2 --rate 100 --republish-exchange amq.direct',
    'purge jobs',
    'purge jobs --limit 1 --yes',
    'list absent',
    'list jobs --limit many',
  ]) {
    const args = line.split(' ').map((word) => (word === 'FILE' ? file : word));
    const { code, stdout } = await runCommand(version, ['poison', ...args, '--url', url, '--json']);
    // A fingerprint names a message to the version that printed it, so only its form has to stay.
    const text = stdout.replaceAll(file, 'FILE').replace(/(?<="fingerprint": ?")[0-9a-f]{20}/g, 'HASH');
    steps[line] = text ? { code, json: JSON.parse(text) } : { code };
  }
  const lines = readFileSync(file, 'utf8').trim().split('\n');
  const depths = await Promise.all(['jobs', 'jobs.poison', 'graveyard'].map((queue) => raw.depth(queue)));
  return { steps, exported: lines.map((line) => JSON.parse(line)), depths };
}

test('a script around `warren poison` gets the same exit codes, JSON fields and effects', async () => {
  const [released, current] = await Promise.all(VERSIONS.map(runScript));

  expect(released!.depths).toEqual([2, 3, 6]);
  expectSuperset(current, released);
});

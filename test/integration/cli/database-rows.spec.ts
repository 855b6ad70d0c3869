import { expect, test } from 'vitest';
import { bootDatabaseScreens } from '../../support/database-screens.js';
import { startWarren, warren } from '../../support/warren.js';

async function rig() {
  const booted = await bootDatabaseScreens();
  const run = (line: string, setup = {}) =>
    warren(line.split(' '), { env: { DATABASE_URL: booted.db.url }, ...setup });
  const json = async (line: string) => JSON.parse((await run(line)).stdout);
  return { ...booted, run, json };
}

test('the command and the page list, filter and cancel messages, and match no masked value', async () => {
  const { run, json, api, db, commit } = await rig();
  await commit(async (writer) => {
    for (const [index, kind] of ['advert', 'advert', 'invoice', 'receipt'].entries())
      await writer.send(
        'jobs',
        { kind, password: 's3cret' },
        { at: new Date(Date.now() + (index + 1) * 3_600_000) },
      );
  });
  const listed = async (input: object) =>
    (await api.get('outbox-rows', { owner: 'shop', state: 'scheduled', ...input })).last;

  const [{ id }] = await json('outbox list scheduled --contains INVOICE --json');
  expect(await json(`outbox show ${id}`)).toMatchObject({ body: '{"kind":"invoice","password":"[masked]"}' });
  expect((await json(`outbox show ${id} --reveal`)).body).toContain('s3cret');
  expect(await json('outbox list scheduled --contains s3cret --json')).toEqual([]);
  expect(await listed({ contains: 's3cret' })).toEqual({ rows: [], checked: 4 });
  expect(await run('outbox list scheduled --limit 1')).toMatchObject({
    stdout: expect.stringContaining('advert'),
    stderr: expect.stringContaining('the first 1'),
  });

  expect(await run('outbox cancel --all')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--yes'),
  });
  expect(await run('outbox cancel --all', { isTTY: true, input: 'n\n' })).toMatchObject({ code: 1 });
  expect((await run('outbox cancel --all --contains advert --yes')).stdout).toContain('Cancelled 2 messages');
  expect(await run(`outbox discard ${id}`)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Cancelled 1 message'),
  });

  const [left] = (await listed({})).rows;
  await db.rows(`UPDATE warren.scheduled SET owner = 'other'`);
  expect(await listed({ owner: 'other' })).toMatchObject({ code: 'NOT_FOUND' });
  expect((await api.post('outbox-cancel', { ids: [left.id] })).last).toMatchObject({
    done: [],
    missing: [left.id],
  });
});

test('a bulk action that the database or the operator breaks off says what is done, what is not known and what is untouched', async () => {
  const { api, db, logs, outbox, commit } = await rig();
  await commit(async (writer) => {
    for (const n of [1, 2, 3]) await writer.send('jobs', n, { at: new Date(Date.now() + n * 3_600_000) });
  });
  const ids = (await outbox.status()).scheduledMessages.map(({ id }) => id);
  await db.pool.query(`
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'disk full'; END $$;
    CREATE TRIGGER refuse BEFORE DELETE ON warren.scheduled FOR EACH ROW WHEN (OLD.body = '2') EXECUTE FUNCTION refuse()`);

  expect((await api.post('outbox-cancel', { ids })).last).toEqual({
    done: [ids[0]],
    missing: [],
    failure: { error: expect.stringContaining('disk full'), unknown: [ids[1]], untouched: [ids[2]] },
  });
  expect(logs.lines().join('\n')).toMatch(/Not completed: .*Cancelled 1 message/);

  const command = await startWarren(['outbox', 'cancel', '--all', '--yes'], {
    env: { DATABASE_URL: db.url },
  });
  command.interrupt();
  expect(await command.exited).toEqual({ code: 130 });
  expect(command.stdout).toBe('2 messages were not touched.\n');
});

test('warren saga lists, shows and aborts a saga, and its timeout goes with it', async () => {
  const { run, json, outbox, sagas, place } = await rig();
  await place('order-1');

  expect((await run('saga list')).stdout).toMatch(/checkout +shop +order-1 .* unpaid at \d{4}-/);
  expect(await json('saga show checkout order-1')).toMatchObject({ isMasked: true, timeouts: ['unpaid'] });
  expect(Object.values((await json('saga show checkout order-1')).state)).toContain('[masked]');
  await place('order-3');
  await run('outbox cancel --all --contains order-3 --yes');
  expect((await run('saga list --contains order-3')).stdout).toContain('unpaid no longer scheduled');
  expect(await run('saga abort checkout order-2')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no saga'),
  });
  expect(await run('saga abort checkout order-1 --reason refunded')).toMatchObject({ code: 0 });

  expect(await sagas.find('checkout', 'order-1')).toMatchObject({
    endedBy: { kind: 'abort', reason: 'refunded' },
  });
  expect(await outbox.status()).toMatchObject({ scheduled: 0 });
  expect((await run('saga list checkout --completed')).stdout).toContain('aborted');
});

import { Consumers } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, until } from '../../support/index.js';

test("large integers are rounded with 'number', with one warning for each handler, and only when digits are lost", async () => {
  const [app, raw] = [await bootApp({ options: { largeIntegers: 'number' } }), await rawClient()];
  const seen: unknown[] = [];
  await app.get(Consumers).subscribe({ queue: 'jobs', name: 'ledger' }, (payload) => void seen.push(payload));
  const read = async (body: string) => {
    await raw.send('jobs', body);
    return until(() => seen.shift());
  };
  const body = '{"id":9007199254740993,"debt":[-9007199254740993]}';

  await read('{"id":9007199254740992,"other":123456789012345680000}');
  expect(app.logs.matching('lost digits')).toEqual([]);
  expect(await read(body)).toMatchObject({ id: 9007199254740992 });
  await read(body);

  expect(app.logs.matching('lost digits')).toEqual([expect.stringMatching(/^ledger .*largeIntegers/)]);
});

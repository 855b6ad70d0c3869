import { Injectable, Scope } from '@nestjs/common';
import { type Envelope, Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';

@Injectable()
class Region {
  readonly name = 'eu';
}

@Injectable()
class Stamp {
  constructor(private readonly region: Region) {}

  outgoing({ properties }: Envelope) {
    properties.headers = { ...properties.headers, region: this.region.name };
  }
}

test("a provider's class is middleware, also for a message that a constructor publishes", async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  @Injectable()
  class Eager {
    constructor(publisher: Publisher) {
      void publisher.send('jobs', 'early');
    }
  }
  const app = await bootApp({ options: { middleware: [Stamp] }, providers: [Eager, Stamp, Region] });

  await app.get(Publisher).send('jobs', 'late');

  expect((await raw.takeMany('jobs', 2)).map(({ text, headers }) => `${text} ${headers.region}`)).toEqual([
    'early eu',
    'late eu',
  ]);
});

test('boot names middleware that is no provider, is scoped, or has no hook', async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Scoped {
    around() {}
  }
  const middleware: any[] = [Stamp, Scoped, Region];

  await expect(
    bootApp({ options: { middleware }, providers: [Scoped, Region] }).then(() => 'booted'),
  ).rejects.toThrow(
    /Stamp is not a provider.*Scoped is request-scoped.*Region has no outgoing, incoming or around/s,
  );
  await expect(bootApp({ options: { middleware: [{}] } }).then(() => 'booted')).rejects.toThrow(
    'middleware[0] must be',
  );
});

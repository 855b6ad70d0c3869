import { Saga, type SagaContext, SagaStart, SagaStep, SagaTimeout } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { bootApp } from '../../support/index.js';
import { bootSagas, byId, Notes, Paid, Placed } from '../../support/saga-app.js';
import { warren } from '../../support/warren.js';

const problemsOf = (booting: Promise<unknown>) =>
  booting.then(
    () => 'it booted',
    (error: Error) => error.message,
  );

@Saga('sound')
class Sound {
  @SagaStart(Placed, byId) placed() {}
}

test('boot names each mistake in a saga', async () => {
  @Saga('empty')
  class Empty {}
  @Saga('doubled')
  class Doubled {
    @SagaStart(Placed, byId) first() {}
    @SagaStep(Placed, byId) second() {}
    @SagaTimeout('late') third() {}
    @SagaTimeout('late') fourth() {}
  }
  class Unmarked {
    @SagaStart(Placed, byId) placed() {}
  }
  @Saga('wrong', { batch: {} } as never)
  class Wrong {
    @SagaStart(Notes as never, byId as never) job() {}
    @SagaStep(Paid, 'id' as never, { whenMissing: 'wait', whenCompleted: 'restart' } as never) paid() {}
  }
  @Saga('sound')
  class Twin extends Sound {}
  @Saga('misspelt', { concurency: 1 } as never)
  class Misspelt extends Sound {}
  @Saga('ahead', { version: 2, upcast: { 2: (state) => state } })
  class Ahead extends Sound {}

  const problems = await problemsOf(
    bootSagas([Empty, Doubled, Unmarked, Wrong, Sound, Twin, Misspelt, Ahead]),
  );

  for (const text of [
    'The saga Empty has no start',
    'two methods for the event "placed" of exchange "shop", Doubled.first and Doubled.second',
    'two methods for the timeout "late"',
    "Unmarked has saga steps; add @Saga('name')",
    'The saga Wrong cannot have the option batch',
    'Wrong.job: a step needs a contract from defineEvent',
    'Wrong.paid: the key must be a function',
    'Wrong.paid: whenMissing must be one of',
    'Wrong.paid: whenCompleted must be one of',
    'Ahead: upcast.2 is not a version below 2',
    'The sagas Sound and Twin are both named "sound"',
    'Misspelt.placed: concurency is not an option',
  ])
    expect(problems).toContain(text);
});

test('boot names a saga without RabbitOutboxModule, or without its connection', async () => {
  @Saga('elsewhere', { connection: 'billing' })
  class Elsewhere extends Sound {}

  const problems = await problemsOf(bootApp({ providers: [Sound, Elsewhere] }));

  expect(problems).toContain('The saga Sound needs RabbitOutboxModule');
  expect(problems).toContain('Elsewhere: there is no connection "billing"');
});

test("boot refuses configuration that takes a saga's handler out of the inbox, or off its queue", async () => {
  const handlers = { 'Sound.placed': { inbox: false }, 'Sound.(timeouts)': { queue: 'other' } };

  const problems = await problemsOf(bootSagas([Sound], { options: { handlers } }));

  expect(problems).toContain('handlers.Sound.placed.inbox cannot be configured');
  expect(problems).toContain('handlers.Sound.(timeouts).queue cannot be configured');
});

test('a saga whose inbox option is undefined still runs its steps in a transaction', async () => {
  @Saga('unset', { inbox: undefined })
  class Unset {
    @SagaStart(Placed, byId)
    placed(_: unknown, saga: SagaContext) {
      saga.state = { hasTransaction: saga.transaction !== undefined };
    }
  }
  const { publisher, sagas } = await bootSagas([Unset]);

  await publisher.emit(Placed, { id: 'a' });

  await expect.poll(() => sagas.find('unset', 'a')).toMatchObject({ state: { hasTransaction: true } });
});

test('warren topology shows a saga without reaching its database', async () => {
  const { stdout } = await warren(['topology', 'sample/shop.module.ts']);

  expect(stdout).toMatch(
    /^saga +checkout +CheckoutSaga +queue shop\.saga\.checkout, starts on order\.placed, steps on .*, timeouts unpaid$/m,
  );
});

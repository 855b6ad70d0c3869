import { Consumer, type ConsumerOptions, Outcome, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import type { Stage, StageClass, StageHost } from '../../../lib/consuming/pipeline/stage.js';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import { integer } from '../../../lib/primitives/option-parser.js';
import { boot } from '../../support/memory-app.js';

/** Boots a consumer of numbers with stages that an entry point adds. */
async function consume(stages: StageClass[], options: object = {}, work: (id: number) => unknown = () => {}) {
  const handled: number[] = [];
  class Jobs {
    @Consumer({ queue: 'jobs', ...(options as ConsumerOptions) })
    run(id: number) {
      handled.push(id);
      return work(id);
    }
  }
  const extension = {
    provide: 'extension',
    inject: [RABBIT_HOST, RabbitMonitor],
    useFactory: (host: RabbitHost) => host.runtimes.get('default')?.extend({ stages }) ?? true,
  };
  const booted = await boot({ providers: [Jobs, extension] });
  const send = async (...ids: number[]) => {
    for (const id of ids) await booted.publisher.send('jobs', id);
    await booted.broker.idle();
  };
  const state = () => booted.app.get(RabbitMonitor).status().consumers[0]?.state;
  return { ...booted, handled, send, state };
}

const filling = (phases: (host: StageHost) => Stage): StageClass => ({ for: phases });

const maxBytesOf = (settings: object) => (settings as { maxBytes?: number }).maxBytes;
const MaxBytes = {
  options: {
    maxBytes: {
      parse: integer(1),
      per: 'handler',
      takenBy: ['consumer'],
      refuses: { batch: 'maxBytes is not for batches' },
    },
  },
  for: (): Stage => ({
    appliesTo: ({ settings }) => maxBytesOf(settings) !== undefined,
    inspect: ({ message }, { settings }) =>
      message.body.length > maxBytesOf(settings)! ? Outcome.poison('too long') : undefined,
  }),
} as StageClass;

test("a stage's option is parsed, and its result replaces the attempt", async () => {
  const { broker, handled, send } = await consume([MaxBytes], { maxBytes: '2' });
  await send(1, 100, 20);

  expect(handled).toEqual([1, 20]);
  expect(broker.poisoned().map(({ raw }) => String(raw))).toEqual(['100']);
});

test("a stage's option is refused where its rule says so", async () => {
  await expect(consume([MaxBytes], { maxBytes: 0 })).rejects.toThrow('Jobs.run: maxBytes must be');
  await expect(consume([MaxBytes], { maxBytes: 1, batch: { size: 2, waitMs: 1 } })).rejects.toThrow(
    'Jobs.run: maxBytes is not for batches',
  );
  const { consumers } = await consume([MaxBytes]);
  await expect(consumers.pull('jobs', { maxBytes: 1 } as object)).rejects.toThrow(
    'maxBytes is not an option',
  );
});

test('each attempt is admitted by every stage in turn, and gives its admissions back when it ends', async () => {
  const steps: string[] = [];
  const admitting = (name: string) =>
    filling(() => ({
      admit: async () => {
        steps.push(`${name} admits`);
        return () => void steps.push(`${name} is released`);
      },
    }));
  const work = () => (steps.push('run') === 3 ? Outcome.retry({ delayMs: 1000 }) : undefined);
  const { broker, send } = await consume([admitting('a'), admitting('b')], {}, work);
  const attempt = ['a admits', 'b admits', 'run', 'a is released', 'b is released'];

  await send(1);
  expect(steps).toEqual(attempt);

  await broker.advance(1000);
  expect(steps).toEqual([...attempt, ...attempt]);
});

test('an admission that comes after a pause is given back, and its message stays in the queue', async () => {
  let admit: ((release: () => void) => void) | undefined;
  let isReleased = false;
  const slow = filling(() => ({ admit: () => new Promise((resolve) => (admit = resolve)) }));
  const { broker, consumers, publisher, handled } = await consume([slow]);
  await publisher.send('jobs', 1);
  await expect.poll(() => admit).toBeDefined();

  await consumers.stop();
  admit!(() => (isReleased = true));
  await broker.idle();

  expect([handled, broker.queued('jobs').length, isReleased]).toEqual([[], 1, true]);
});

test('a stage can move a delivery aside by a copy, having seen its payload', async () => {
  let hasMoved = false;
  const aside = filling(({ settlement }) => ({
    schedule(delivery) {
      if (delivery.payload !== 1 || hasMoved) return false;
      hasMoved = true;
      void settlement.settle(delivery, { kind: 'republish', delayMs: 1000, attemptsUsed: 0 });
      return true;
    },
  }));
  const { broker, handled, send } = await consume([aside]);
  await send(1, 2);
  await broker.advance(1000);

  expect(handled).toEqual([2, 1]);
});

test('a stage that wants no consumer leaves messages in the queue until it says otherwise', async () => {
  let isOff = true;
  let host!: StageHost;
  const pause = filling((given) => {
    host = given;
    return { demand: () => ({ isOff }), status: () => (isOff ? { state: 'paused' } : undefined) };
  });
  const { broker, handled, send, state } = await consume([pause]);
  await send(1, 2);
  expect([handled, broker.queued('jobs').length, state()]).toEqual([[], 2, 'paused']);

  isOff = false;
  host.consumer?.reattach();
  await broker.idle();
  expect([handled, state()]).toEqual([[1, 2], 'consuming']);
});

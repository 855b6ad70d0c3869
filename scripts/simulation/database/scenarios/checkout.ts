import { poisonQueueName } from '../../../../lib/broker/topology/side-queues.js';
import { defineEvent } from '../../../../lib/messages/contracts/contract.js';
import { Saga, SagaStart, SagaStep, SagaTimeout } from '../../../../lib/persistence/sagas/decorators.js';
import type { SagaContext } from '../../../../lib/persistence/sagas/saga-context.js';
import { ignore } from '../../../../lib/primitives/errors.js';
import { describe } from '../../messaging/choices.js';
import type { Random } from '../../time/random.js';
import type { Unfinished } from '../../workload.js';
import { InboxLedger } from '../checks/inbox-ledger.js';
import { type Payload, payloadOf } from '../checks/outbox-ledger.js';
import { SagaLedger, type State, type Step } from '../checks/saga-ledger.js';
import type { Service } from '../service.js';
import { RECEIPTS } from './receipts.js';
import { decorate, handlersOfSaga } from './saga-class.js';
import { chooseInboxOptions, Habits, type Scenario, type Stage } from './scenario.js';

const NAME = 'checkout';
const QUEUE = `app.saga.${NAME}`;
const Placed = defineEvent<Payload>('cart.placed', { exchange: 'carts' });
const Extended = defineEvent<Payload>('cart.extended', { exchange: 'carts' });
const Paid = defineEvent<Payload>('cart.paid', { exchange: 'carts' });

type Context = SagaContext<State>;

/** A saga whose payment races its timeout, an extension that replaces the timeout, and an operator who aborts it. */
export function checkout({ world, sent, serviceOf }: Stage, random: Random): Scenario {
  const habits = new Habits(world, random);
  const options = chooseInboxOptions(random);
  const waitMs = random.duration(5, 15_000);
  world.trace.note('setup', `a saga that waits ${waitMs} ms, with ${describe(options)}`);
  const sagas = new SagaLedger(world);
  // An event that comes before the start gives up its place.
  const events = new InboxLedger(world, QUEUE, (key) => sagas.hasStarted(key));
  world.host.watchers.push({
    stored(queue, { message }) {
      const { id, key } = payloadOf(message);
      if (queue === poisonQueueName(QUEUE) && id === undefined) sagas.strand(key!);
    },
  });

  class Checkout {
    constructor(private readonly service: Service) {}

    placed({ id }: Payload, saga: Context): Promise<unknown> {
      return this.run(saga, { name: id, kind: 'start', completes: false });
    }

    extended({ id }: Payload, saga: Context): Promise<unknown> {
      return this.run(saga, { name: id, kind: 'step', completes: false });
    }

    paid({ id }: Payload, saga: Context): Promise<unknown> {
      return this.run(saga, { name: id, kind: 'step', completes: true });
    }

    /** The first timeout may only remind, and set itself again. */
    unpaid(saga: Context): Promise<unknown> {
      const completes = saga.state.steps!.includes('unpaid') || random.chance(0.6);
      return this.run(saga, { name: 'unpaid', kind: 'timeout', completes });
    }

    private async run(saga: Context, step: Step): Promise<unknown> {
      const { transaction: tx } = saga;
      await habits.dawdle(this.service, tx);
      if (step.kind !== 'timeout') await events.write(saga.message);
      await sagas.step(saga, step.completes ? step : { ...step, dueMs: world.clock.now() + waitMs });
      if (random.chance(0.7)) saga.send(RECEIPTS, await sent.expect(tx, { order: saga.key }));
      if (step.completes) saga.complete();
      else saga.setTimeout('unpaid', waitMs);
      return habits.misbehave(this.service, options.timeoutMs!, saga.message);
    }
  }
  const keyOf = ({ key }: Payload): string | undefined => key;
  decorate(Checkout, 'placed', SagaStart(Placed, keyOf));
  decorate(Checkout, 'extended', SagaStep(Extended, keyOf, { whenCompleted: 'ignore' }));
  decorate(Checkout, 'paid', SagaStep(Paid, keyOf, { whenCompleted: 'ignore' }));
  decorate(Checkout, 'unpaid', SagaTimeout('unpaid'));
  Saga(NAME, options as object)(Checkout);

  const count = { carts: 0, events: 0 };
  function emit({ instance }: Service, event: typeof Placed, key: string): void {
    const id = `event${++count.events}`;
    instance.note(`emits ${event.name} of ${key} as ${id}`);
    for (let left = random.pick([1, 1, 1, 2]); left > 0; left--)
      instance.runtime.publisher.emit(event, { id, key }, { messageId: id }).catch(ignore);
  }

  function abort(service: Service, key: string): void {
    void service.request(`the abort of ${key}`, 20_000, async (tx) => {
      if (await service.sagas.abort(NAME, key)) await sagas.aborted(tx, key);
    });
  }

  /** The later acts come before the start, soon after it, or around the timeout. */
  function shop(): void {
    const key = `cart${++count.carts}`;
    const after = (delayMs: number, act: (service: Service) => void): void =>
      void world.scheduler.after(delayMs, () => {
        const instance = random.pick(world.running);
        instance?.loop.enter(() => instance.state === 'running' && !world.isCalm && act(serviceOf(instance)));
      });
    const someTime = (): number => random.pick([0, 20, waitMs, waitMs]) + random.duration(1, 300);
    after(5, (service) => emit(service, Placed, key));
    for (const event of [Extended, Paid, Paid])
      if (random.chance(0.4)) after(someTime(), (service) => emit(service, event, key));
    if (random.chance(0.2)) after(someTime(), (service) => abort(service, key));
  }

  /** Once nothing is left to happen, the records must say what the commits have said. */
  const compared = new Set<string>();
  function uncompared(): Unfinished | undefined {
    const keys = sagas.endedKeys.filter((key) => !compared.has(key));
    const { sagas: reader } = serviceOf(world.running[0]!);
    for (const key of keys)
      reader.find<State>(NAME, key).then((record) => {
        compared.add(key);
        sagas.compare(key, record);
      }, ignore);
    return keys.length > 0 ? { what: 'the sagas cannot be read', subjects: keys } : undefined;
  }

  return {
    handlers(service) {
      service.instance.runtime.monitor.notices$.subscribe((notice) => {
        if (notice.type !== 'saga-ignored' || notice.reason === 'stale-timeout') return;
        sagas.ignoredAsCompleted(notice.key);
        events.setAside(notice.messageId!);
      });
      return handlersOfSaga(service, new Checkout(service));
    },
    load: () => world.spread(random, random.int(2, 8), shop),
    unfinished: () => events.unfinished() ?? sagas.unfinished() ?? uncompared(),
  };
}

import { Injectable } from '@nestjs/common';
import { Consumer, defineEvent, defineQueue, Publisher } from 'nestjs-warren';
import { Saga, type SagaContext, SagaStart, SagaStep } from 'nestjs-warren/sagas';
import { expect, test } from 'vitest';
import { payloads } from '../../support/memory-app.js';
import { memorySagas } from '../../support/memory-sagas.js';

type Order = { id: string };
type State = { isPaid?: boolean; isReserved?: boolean };

const event = (name: string) => defineEvent<Order>(name, { exchange: 'shop' });
const [Placed, Paid, Reserved] = [event('placed'), event('paid'), event('reserved')];
const [Charge, Reserve, Ship] = [
  defineQueue<Order>('charge'),
  defineQueue<Order>('reserve'),
  defineQueue<Order>('ship'),
];
const byId = ({ id }: Order) => id;
const SEEDS = [1, 2, 3, 4, 5, 6, 7, 8];

const bootSagas = memorySagas();

@Injectable()
class Services {
  constructor(private readonly publisher: Publisher) {}

  @Consumer(Charge, { inbox: true })
  async charge(order: Order) {
    await this.publisher.emit(Paid, order);
  }

  @Consumer(Reserve, { inbox: true })
  async reserve(order: Order) {
    await this.publisher.emit(Reserved, order);
  }

  @Consumer(Ship, { inbox: true })
  ship() {}
}

/** With `assumesOrder`, the saga ships only if the payment's answer comes before the reservation's. */
function checkout(assumesOrder: boolean) {
  @Saga('checkout')
  class Checkout {
    @SagaStart(Placed, byId)
    placed(order: Order, saga: SagaContext<State>) {
      saga.send(Charge, order);
      saga.send(Reserve, order);
    }

    @SagaStep(Paid, byId)
    paid(order: Order, saga: SagaContext<State>) {
      saga.state.isPaid = true;
      if (!assumesOrder) this.shipIfReady(order, saga);
    }

    @SagaStep(Reserved, byId)
    reserved(order: Order, saga: SagaContext<State>) {
      saga.state.isReserved = true;
      this.shipIfReady(order, saga);
    }

    private shipIfReady(order: Order, saga: SagaContext<State>) {
      if (!saga.state.isPaid || !saga.state.isReserved) return;
      saga.send(Ship, order);
      saga.complete();
    }
  }
  return Checkout;
}

test('reorder exposes a saga that assumes an order, for the same seeds each time', async () => {
  const { broker } = await bootSagas(checkout(true), Services);
  const ships = async (id: string) => {
    await broker.deliver(Placed, { id });
    return broker.published(Ship).some(({ payload }) => payload.id === id);
  };
  const failingSeeds = async (round: string) => {
    const failing: number[] = [];
    for (const seed of SEEDS) {
      broker.injectFaults({ seed, duplicates: 0, connectionLoss: 0 });
      if (!(await ships(`${round} ${seed}`))) failing.push(seed);
    }
    return failing;
  };

  expect(await ships('without faults')).toBe(true);
  const failing = await failingSeeds('first');

  expect(failing.length).toBeGreaterThan(0);
  expect(failing.length).toBeLessThan(SEEDS.length);
  expect(await failingSeeds('second')).toEqual(failing);
});

test('a sound saga and inbox handlers on two instances act once under all faults', async () => {
  const { broker, rows } = await bootSagas(checkout(false), Services);
  await bootSagas(checkout(false), Services);
  const kinds = new Set<string>();

  for (const seed of SEEDS) {
    broker.clear();
    const order = { id: String(seed) };
    const faults = broker.injectFaults({ seed, duplicates: 0.5, reorder: 0.5, connectionLoss: 0.3 });
    await faults.run(async () => {
      await broker.deliver(Placed, order);
      await broker.skipDelays();
      for (const sent of [Charge, Reserve, Paid, Reserved, Ship])
        expect(payloads(broker.published(sent))).toEqual([order]);
      expect(broker.poisoned()).toEqual([]);
    });
    for (const line of faults.log) kinds.add(line.split(':')[0]!);
  }

  expect(kinds).toEqual(new Set(['duplicates', 'reorder', 'connectionLoss']));
  expect(await rows('sagas')).toHaveLength(SEEDS.length);
});

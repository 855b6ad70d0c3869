import { expect, test } from 'vitest';
import type { MessageContext } from '../../../lib/messages/message.js';
import { currentTransaction } from '../../../lib/persistence/store/transactions.js';
import { Service } from '../../../scripts/simulation/database/service.js';
import { Replica } from '../../../scripts/simulation/database/store/replica.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { query } from '../../../scripts/simulation/database/store/session.js';
import { currentMessage, Instance } from '../../../scripts/simulation/instance.js';
import { World } from '../../../scripts/simulation/world.js';

// Seeds found these faults. A change to a workload changes what its seeds run, so each is played by a script.

/** An ordered inbox handler that takes a second for each message, on a database whose replica can lag. */
class Bank {
  /** What the database holds now. */
  readonly effects: string[] = [];
  readonly world = new World(1);
  readonly server = new DatabaseServer(this.world.clock);
  private readonly app = new Instance(this.world, 'a1', { url: 'amqp://simulated', serviceName: 'app' });

  readonly service = new Service(this.app, this.server, { poolSize: 10, latencyMs: 1 }, {});

  async boot(): Promise<void> {
    const { app, effects } = this;

    const invoke = async ({ payload, ctx }: { payload: string; ctx: MessageContext }) => {
      await app.appClock.sleep(1000);
      await query(ctx.transaction, (tx) => tx.record(() => (effects.push(payload), () => effects.pop())));
    };
    const source = { queue: 'entries', inbox: true, orderBy: () => 'account' };
    await app.boot([{ kind: 'consumer', label: 'book', source, invoke }]);
  }

  async book(...entries: string[]): Promise<void> {
    for (const entry of entries) await this.app.runtime.publisher.send('entries', entry);
    await this.until(entries.length);
  }

  /** Waits for this many effects, and for their acks. */
  async until(count: number): Promise<void> {
    while (this.effects.length !== count) await this.world.scheduler.sleep(10);
    await this.world.scheduler.sleep(100);
  }

  lag(): void {
    this.server.replica = new Replica(this.server.tables);
  }

  failOver(): void {
    this.server.restart();
    this.server.replica!.promote();
    this.server.replica = undefined;
  }
}

async function effectsAfter(script: (bank: Bank) => Promise<void>): Promise<string[]> {
  const bank = new Bank();
  const { world } = bank;
  const played = bank.boot().then(() => script(bank));
  await world.scheduler.run(
    () => world.now > 50_000,
    (error) => expect.unreachable(String(error)),
  );
  currentMessage.disable();
  currentTransaction.disable();
  await played;
  return bank.effects;
}

test('a message is handled again when the primary restarts, and a replica that lacks it takes over later', async () => {
  const effects = await effectsAfter(async (bank) => {
    bank.lag();
    await bank.book('first');
    bank.server.restart();
    await bank.world.scheduler.sleep(5000);
    bank.failOver();
  });

  expect(effects).toEqual(['first']);
});

test("a key's order holds when a second failover undoes a message that was handled again", async () => {
  const effects = await effectsAfter(async (bank) => {
    bank.lag();
    await bank.book('first', 'second', 'third');
    bank.failOver();
    bank.lag();
    await bank.until(1);
    bank.failOver();
  });

  expect(effects).toEqual(['first', 'second', 'third']);
});

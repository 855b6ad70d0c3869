import { afterWarmUp, expectOrders, isEmpty, type Rig, type Sample, timed, until } from './rig.js';

/** One library's way from a table to the broker. */
export interface Relay {
  readonly table: string;
  /** The condition of the rows that the library has not finished with. */
  readonly unsent: string;
  readonly keepsOrder: boolean;
  /** Fills the empty table with the orders of `ordersSql`. */
  seed(count: number): Promise<unknown>;
  /** Starts relaying, and gives the function that stops it. */
  start(): Promise<() => Promise<unknown>>;
  /** Throws when the run did not have the conditions that its title claims. */
  check?(): Promise<void>;
}

/** Measures from a relay's start until the broker has every message and the table says so. */
export function drain(rig: Rig, relay: Relay): Promise<Sample> {
  return afterWarmUp(rig, async (count) => {
    await rig.db.rows(`TRUNCATE ${relay.table}`);
    await relay.seed(count);
    await rig.db.analyze(relay.table);
    const stop = await relay.start();
    const sample = await timed(count, async () => {
      await until(async () => (await rig.channel.checkQueue(rig.name)).messageCount >= count);
      await until(() => isEmpty(rig, `${relay.table} WHERE ${relay.unsent}`));
    });
    await stop();
    await expectOrders(rig, count, relay.keepsOrder);
    await relay.check?.();
    return sample;
  });
}

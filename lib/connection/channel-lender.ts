import { Semaphore } from '../async/semaphore.js';
import type { Channel } from '../transport/port.js';
import type { Connection } from './connection.js';

const MAX_LENT_CHANNELS = 16;

/** Lends each operation a channel of its own, because the broker answers a failure by closing the channel. */
export class ChannelLender {
  private readonly semaphore = new Semaphore(MAX_LENT_CHANNELS);

  constructor(readonly connection: Connection) {}

  lend<T>(operation: (channel: Channel) => Promise<T>): Promise<T> {
    return this.semaphore.run(async () => {
      const channel = await this.connection.openChannel('plain');
      try {
        return await operation(channel);
      } finally {
        void channel.close();
      }
    });
  }
}

import { connect } from 'amqplib';
import type { Rig } from '../rig.js';

export type Send = (messageId: string, payload: unknown) => Promise<void>;

/** The peers know no broker, so they publish through plain amqplib. A send resolves at the broker's confirm. */
export async function confirmedSender({ brokerUrl, name }: Rig): Promise<Send> {
  const channel = await (await connect(brokerUrl, { noDelay: true })).createConfirmChannel();
  return (messageId, payload) =>
    new Promise((resolve, reject) => {
      const properties = { messageId, persistent: true, mandatory: true, contentType: 'application/json' };
      channel.sendToQueue(name, Buffer.from(JSON.stringify(payload)), properties, (error: Error | null) =>
        error ? reject(error) : resolve(),
      );
    });
}

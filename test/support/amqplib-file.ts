import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** One of amqplib's own modules, which its package does not export. */
export const amqplibFile = (name: string) =>
  require(require.resolve('amqplib').replace('channel_api.js', `lib/${name}.js`));

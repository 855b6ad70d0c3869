import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../messages/codecs/codec.js';
import type { Handler } from '../../consuming/handlers/handler.js';
import { exchangeKey, queueKey } from '../../broker/topology/declaration.js';
import { type AppTopology, queueLabel } from './app-topology.js';
import type { JsonSchema } from './class-schema.js';
import { freeKey, SchemaCatalog } from './schema-catalog.js';

type Body = Pick<Handler, 'reader' | 'format'>;

interface Channel {
  readonly address: string | null;
  readonly description?: string;
  readonly bindings?: { amqp: object };
}

const REPLY_CHANNEL: Channel = {
  address: null,
  description: "The address in the request's replyTo property.",
};
const EXCHANGE_TYPES = ['topic', 'direct', 'fanout', 'headers'];

/** An AsyncAPI 3 document with a `receive` operation for each way by which messages reach a handler. */
export function asyncApi(app: AppTopology, version: string, warn: (line: string) => void): object {
  const catalog = new SchemaCatalog(warn);
  const channels: Record<string, Channel & { messages: Record<string, Message> }> = {};
  const operations: Record<string, object> = {};
  const channelKeys = new Map<string, string>();

  const carry = (identity: string, name: string, channel: Channel, message: Message): object => {
    const key = channelKeys.get(identity) ?? freeKey(name, channels);
    channelKeys.set(identity, key);
    const { messages } = (channels[key] ??= { ...channel, messages: {} });
    const messageKey = freeKey(message.name, messages);
    messages[messageKey] = message;
    return {
      channel: { $ref: `#/channels/${key}` },
      messages: [{ $ref: `#/channels/${key}/messages/${messageKey}` }],
    };
  };

  for (const handler of app.queues.flatMap(({ handlers }) => handlers)) {
    const queue = queueLabel(app, handler.queue.spec.name);
    const replyName = `${handler.name}.reply`;
    const answer = handler.reply && messageOf(replyName, handler.reply, catalog, JSON_TYPE);
    const reply = answer && carry(`reply ${handler.name}`, replyName, REPLY_CHANNEL, answer);
    const receive = (way: object): void => {
      const summary = `${handler.label} takes these from queue ${queue}.`;
      operations[freeKey(handler.name, operations)] = { action: 'receive', summary, ...way, reply };
    };
    const incoming = (name: string, body: Body): Message =>
      enveloped(messageOf(name, body, catalog), handler);

    if (handler.bindings.length === 0)
      receive(carry(queueKey(queue), queue, queueChannel(app, handler), incoming(handler.name, handler)));
    for (const { exchange, routingKeys = [''] } of handler.bindings) {
      for (const key of routingKeys) {
        const body = handler.readerFor?.(exchange, key) ?? handler;
        const message = incoming(handler.kind === 'event' ? key : handler.name, body);
        const name = key === '' ? exchange : `${exchange}.${key}`;
        receive(carry(JSON.stringify([exchange, key]), name, exchangeChannel(app, exchange, key), message));
      }
    }
  }
  return {
    asyncapi: '3.0.0',
    info: { title: app.serviceName ?? 'app', version },
    defaultContentType: JSON_TYPE,
    channels,
    operations,
    components: { schemas: catalog.schemas },
  };
}

interface Message {
  readonly name: string;
  readonly contentType: string;
  readonly payload: JsonSchema | undefined;
}

function messageOf(name: string, body: Body, catalog: SchemaCatalog, textType: string = TEXT_TYPE): Message {
  const { contentType, codecs, form } = body.format;
  const byForm = form === 'bytes' ? BYTES_TYPE : form === 'text' ? textType : JSON_TYPE;
  return {
    name,
    contentType: contentType ?? codecs?.[0]?.contentTypes[0] ?? byForm,
    payload: body.reader.schema && catalog.refer(body.reader.schema, name),
  };
}

/** `@nestjs/microservices` wraps its payloads. */
function enveloped(message: Message, { pattern }: Handler): Message {
  if (pattern === undefined) return message;
  const { name, payload: data = {} } = message;
  const properties = { pattern: { description: pattern }, data, id: { type: 'string' } };
  return { name, contentType: JSON_TYPE, payload: { type: 'object', properties, required: ['pattern'] } };
}

function queueChannel(app: AppTopology, handler: Handler): Channel {
  const found = app.declarations.find(({ key }) => key === handler.queue.key);
  const { name, durable, exclusive, autoDelete } = (found?.kind === 'queue' ? found : handler.queue).spec;
  return amqpChannel(name, { is: 'queue', queue: { name, durable, exclusive, autoDelete } });
}

function exchangeChannel(app: AppTopology, name: string, key: string): Channel {
  const found = app.declarations.find((item) => item.key === exchangeKey(name));
  const spec = found?.kind === 'exchange' && app.lifeOf(found) !== 'elsewhere' ? found.spec : undefined;
  const type = EXCHANGE_TYPES.find((known) => known === spec?.type);
  const exchange = { name, type, durable: spec?.durable, autoDelete: spec?.autoDelete };
  return amqpChannel(key, { is: 'routingKey', exchange });
}

/** In an address, AsyncAPI takes braces for a parameter and refuses `#` and `?`, so such a name is only described. */
function amqpChannel(name: string, binding: object): Channel {
  const addressed = /[#?{}]/.test(name)
    ? { address: null, description: `Matches ${name}` }
    : { address: name };
  return { ...addressed, bindings: { amqp: { ...binding, bindingVersion: '0.3.0' } } };
}

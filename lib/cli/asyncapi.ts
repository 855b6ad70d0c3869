import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../codecs/codec.js';
import type { Handler } from '../consuming/handlers/handler.js';
import { exchangeKey, queueKey } from '../topology/declaration.js';
import { type AppTopology, queueLabel } from './app-topology.js';
import type { JsonSchema } from './class-schema.js';
import { freeKey, SchemaCatalog } from './schema-catalog.js';

type Body = Pick<Handler, 'reader' | 'format'>;

interface Channel {
  readonly address: string | null;
  readonly description?: string;
  readonly messages: Record<string, object>;
  readonly bindings?: { amqp: object };
}

const BINDING_VERSION = '0.3.0';
const EXCHANGE_TYPES = ['topic', 'direct', 'fanout', 'headers'];

/** An AsyncAPI 3 document with a `receive` operation for each way by which messages reach a handler. */
export function asyncApi(app: AppTopology, version: string, warn: (line: string) => void): object {
  const catalog = new SchemaCatalog(warn);
  const channels: Record<string, Channel> = {};
  const operations: Record<string, object> = {};
  const channelKeys = new Map<string, string>();

  const carry = (
    identity: string,
    name: string,
    channel: Omit<Channel, 'messages'>,
    message: Message,
  ): object => {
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
    const reply =
      handler.reply &&
      carry(
        `reply ${handler.name}`,
        replyName,
        { address: null, description: "The address in the request's replyTo property." },
        messageOf(replyName, handler.reply, catalog, JSON_TYPE),
      );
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
  const properties = {
    pattern: { description: pattern },
    data: message.payload ?? {},
    id: { type: 'string' },
  };
  return {
    ...message,
    contentType: JSON_TYPE,
    payload: { type: 'object', properties, required: ['pattern'] },
  };
}

function queueChannel(app: AppTopology, handler: Handler): Omit<Channel, 'messages'> {
  const found = app.declarations.find(({ key }) => key === handler.queue.key);
  const { name, durable, exclusive, autoDelete } = (found?.kind === 'queue' ? found : handler.queue).spec;
  const queue = { name, durable, exclusive, autoDelete };
  return { ...addressed(name), bindings: { amqp: { is: 'queue', queue, bindingVersion: BINDING_VERSION } } };
}

function exchangeChannel(app: AppTopology, name: string, key: string): Omit<Channel, 'messages'> {
  const found = app.declarations.find((item) => item.key === exchangeKey(name));
  const spec = found?.kind === 'exchange' && app.lifeOf(found) !== 'elsewhere' ? found.spec : undefined;
  const type = EXCHANGE_TYPES.find((known) => known === spec?.type);
  const exchange = { name, type, durable: spec?.durable, autoDelete: spec?.autoDelete };
  return {
    ...addressed(key),
    bindings: { amqp: { is: 'routingKey', exchange, bindingVersion: BINDING_VERSION } },
  };
}

/** In an address, AsyncAPI takes braces for a parameter and refuses `#` and `?`, so such a name is only described. */
function addressed(name: string): Pick<Channel, 'address' | 'description'> {
  return /[#?{}]/.test(name) ? { address: null, description: `Matches ${name}` } : { address: name };
}

import { createCipheriv, createDecipheriv, KeyObject, randomBytes } from 'node:crypto';
import { RabbitError } from '../../primitives/errors.js';
import {
  callable,
  demand,
  fields,
  flag,
  isObject,
  listOf,
  name,
  optionParser,
  type OptionParser,
  satisfying,
} from '../../primitives/option-parser.js';
import { Header, type MessageProperties } from '../message.js';
import { atStep, type Envelope, type OutgoingInfo, type RabbitMiddleware } from '../middleware-chain.js';
import { Outcome } from '../outcome.js';
import { addLayer, hasLayer, markBound, removeLayer } from './marks.js';

/** 32 bytes: a buffer, a secret `KeyObject`, or base64 text such as `openssl rand -base64 32` prints. */
export type EncryptionKey = Uint8Array | KeyObject | string;

export interface EncryptOptions {
  /** The keys by their ids, or a function that looks one up. The function is called for each message, so let it cache. */
  keys:
    | Readonly<Record<string, EncryptionKey>>
    | ReadonlyMap<string, EncryptionKey>
    | ((id: string) => EncryptionKey | undefined | Promise<EncryptionKey | undefined>);
  /** The id of the key that encrypts. Without it, messages are only decrypted, which is the first step of a rollout. */
  current?: string;
  /**
   * Chooses the messages that must be encrypted, by their original route. Default: all. The route is not authenticated,
   * so a sender can claim one that is left out. Tell replies by `info.kind`.
   */
  only?: (envelope: Readonly<Envelope>, info: OutgoingInfo) => boolean;
  /** Whether a message that should be encrypted, and is not, is handled. Default `false`: it is parked. */
  acceptPlain?: boolean;
  /**
   * Headers that are authenticated along with the body, so that nobody without the key can change them. Senders and
   * consumers need the same list.
   */
  bindHeaders?: readonly string[];
}

// The label, the header and the body's layout (nonce, ciphertext, tag) are stored with messages, so they never change.
const LABEL = 'warren-aes256gcm';
const KEY_HEADER = 'X-Encryption-Key';
const [KEY_BYTES, NONCE_BYTES, TAG_BYTES] = [32, 12, 16];

type UsableKey = Uint8Array | KeyObject;

const KEY_FORM = `${KEY_BYTES} bytes, or their base64 text`;
const keyParser: OptionParser<UsableKey> = optionParser(KEY_FORM, readKey);

const optionFields = fields<EncryptOptions>(
  {
    keys: satisfying(
      'an object or a Map of keys by id, or a function',
      (value) => isObject(value) || typeof value === 'function',
    ),
    current: name,
    only: callable(),
    acceptPlain: flag,
    bindHeaders: listOf(name),
  },
  'keys',
);

/** The keys of an object or a Map are checked at once, so that a wrong one fails the boot and not a message. */
const optionsParser: OptionParser<EncryptOptions> = (value, path, problems) => {
  const options = optionFields(value, path, problems);
  if (!options || typeof options.keys === 'function') return options;
  const keys = options.keys instanceof Map ? options.keys : new Map(Object.entries(options.keys));
  for (const [id, key] of keys) keyParser(key, `${path}key "${id}"`, problems);
  if (options.current !== undefined && !keys.has(options.current))
    problems.push(`${path}there is no key "${options.current}"`);
  return options;
};

/**
 * Encrypts bodies with AES-256-GCM. A message whose key is unknown is a failed attempt, and one that was tampered with
 * is parked. Headers stay readable, and a message that someone publishes again is not detected. List it once, after
 * middleware that sets `messageId`, the content type or encoding, the version or a bound header, and before your own
 * hook that stores bodies. Nonces are random, so rotate a key before it has encrypted four billion messages.
 *
 * @example
 * encrypt({ keys: { '2026-01': oldKey, '2026-07': newKey }, current: '2026-07' });
 */
export function encrypt(options: EncryptOptions): RabbitMiddleware {
  const { keys, current, only, acceptPlain, bindHeaders = [] } = demand(optionsParser, options, 'encrypt: ');
  const withKey = (id: string, use: (key: UsableKey) => void): void | Promise<void> => {
    const key = findKey(keys, id);
    return key instanceof Promise ? key.then(use) : use(key);
  };
  return atStep('encrypt', {
    outgoing(envelope, info) {
      if (current === undefined || (only && !only(envelope, info))) return;
      if (hasLayer(envelope.properties, 'warren-claim-check'))
        throw new Error('claimCheck has stored the body in plain text; list encrypt before claimCheck');
      return withKey(current, (key) => {
        const { properties } = envelope;
        const nonce = randomBytes(NONCE_BYTES);
        const cipher = createCipheriv('aes-256-gcm', key, nonce);
        cipher.setAAD(authenticatedData(current, properties, bindHeaders));
        envelope.body = Buffer.concat([
          nonce,
          cipher.update(envelope.body),
          cipher.final(),
          cipher.getAuthTag(),
        ]);
        properties.headers = { ...properties.headers, [KEY_HEADER]: current };
        addLayer(properties, LABEL);
        markBound(properties, bindHeaders);
      });
    },

    incoming(envelope, info) {
      const { body, properties } = envelope;
      if (!removeLayer(properties, LABEL)) {
        if (acceptPlain || (only && !only(envelope, info))) return;
        throw Outcome.poison('it is not encrypted, and acceptPlain is off');
      }
      const id = properties.headers?.[KEY_HEADER];
      if (typeof id !== 'string' || id === '' || id.length > 255 || body.length < NONCE_BYTES + TAG_BYTES)
        throw Outcome.poison(
          `it is marked as encrypted, but its body or its ${KEY_HEADER} header is damaged`,
        );
      return withKey(id, (key) => {
        const decipher = createDecipheriv('aes-256-gcm', key, body.subarray(0, NONCE_BYTES));
        decipher.setAAD(authenticatedData(id, properties, bindHeaders)).setAuthTag(body.subarray(-TAG_BYTES));
        try {
          envelope.body = Buffer.concat([
            decipher.update(body.subarray(NONCE_BYTES, -TAG_BYTES)),
            decipher.final(),
          ]);
        } catch {
          throw Outcome.poison(
            `it does not decrypt with key "${id}": it was changed, or the key or bindHeaders differ`,
          );
        }
      });
    },
  });
}

/** The key is looked up for each message, since the app may add one to its Map while it runs. */
function findKey(keys: EncryptOptions['keys'], id: string): UsableKey | Promise<UsableKey> {
  if (typeof keys === 'function') return askForKey(keys, id);
  return usableKey(id, keys instanceof Map ? keys.get(id) : Object.getOwnPropertyDescriptor(keys, id)?.value);
}

async function askForKey(lookUp: (id: string) => unknown, id: string): Promise<UsableKey> {
  return usableKey(id, await lookUp(id));
}

function usableKey(id: string, given: unknown): UsableKey {
  if (given === undefined || given === null)
    throw new RabbitError('CONFIG', `encrypt: there is no key "${id}"`);
  const key = readKey(given);
  if (key) return key;
  throw new RabbitError('CONFIG', `encrypt: key "${id}" must be ${KEY_FORM}`);
}

function readKey(given: unknown): UsableKey | undefined {
  const isBase64 = typeof given === 'string' && /^[\w+/-]{43}=?$/.test(given.trim());
  const key = isBase64 ? Buffer.from(given, 'base64') : given;
  if (key instanceof KeyObject) return key.symmetricKeySize === KEY_BYTES ? key : undefined;
  return ArrayBuffer.isView(key) && key.byteLength === KEY_BYTES ? (key as Uint8Array) : undefined;
}

/**
 * What AES-GCM authenticates besides the body: the fields that decide how the body is read, and the headers that
 * the user binds. The route is left out, since retried and parked copies change it. This is a storage format.
 */
function authenticatedData(
  keyId: string,
  properties: MessageProperties,
  boundHeaders: readonly string[],
): Buffer {
  const { messageId, contentType, contentEncoding, headers = {} } = properties;
  const bound = [Header.schemaVersion, ...boundHeaders.toSorted()].map((name) => [
    name,
    Object.hasOwn(headers, name) ? canonical(headers[name]) : null,
  ]);
  const fields = [keyId, messageId, contentType, contentEncoding].map((field) =>
    canonical(field || undefined),
  );
  return Buffer.from(JSON.stringify([...fields, bound]));
}

/** The same for a value as the sender stated it and as the receiver reads it, and different for any two others. */
function canonical(value: unknown): unknown {
  if (value === undefined) return null;
  // A lone surrogate arrives as U+FFFD.
  if (typeof value === 'string') return Buffer.from(value).toString();
  // A large integer travels as a long, and arrives with all its digits, where String would end it with zeros.
  if (Number.isInteger(value) && Math.abs(value as number) <= 2 ** 63)
    return canonical(BigInt(value as number));
  if (typeof value === 'number' || typeof value === 'bigint') return { number: String(value) };
  if (value === null) return { null: true };
  if (typeof value !== 'object') return value;
  if (Buffer.isBuffer(value)) return { bytes: value.toString('base64') };
  if (Array.isArray(value)) return value.map(canonical);
  const { '!': type, value: stated } = value as { '!'?: unknown; value?: unknown };
  // A value that states its AMQP type may arrive bare, a float arrives rounded, and a long may be text.
  if (type === 'float') return canonical(Math.fround(Number(stated)));
  if (type !== undefined) return typeof stated === 'string' ? { number: stated } : canonical(stated);
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return { table: entries.sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, item]) => [key, canonical(item)]) };
}

import { isThenable } from '../../primitives/async.js';
import { errorText, UnreadableError } from '../../primitives/errors.js';
import { callable, integer, isObject, type OptionParser } from '../../primitives/option-parser.js';
import { LargeIntegerError } from '../codecs/json-text.js';

/** Lets a contract's payload change while older messages are still in queues. */
export interface VersionOptions {
  /**
   * The payload's present version, from 1, which travels in the header `X-Schema-Version`. A message without that
   * header has version 1. A contract without `version` neither reads nor writes the header. A stream's consumer and a
   * `broadcast` handler give up a newer message at once, since no other instance can take it.
   */
  version?: number;
  /**
   * For each older version, a function that gives the payload of the version after it. An older message passes them in
   * order and is then validated. A version without a function is passed on unchanged. A function that throws parks the
   * message as `invalid`.
   */
  upcast?: Readonly<Record<number, (older: any) => unknown>>;
}

const MAX_VERSION = 2 ** 31 - 1;

const upcastParser: OptionParser<NonNullable<VersionOptions['upcast']>> = (value, path, problems) => {
  if (!isObject(value))
    return void problems.push(`${path} must be an object with a function for each older version`);
  for (const [key, step] of Object.entries(value)) callable()(step, `${path}.${key}`, problems);
  return { ...value } as VersionOptions['upcast'];
};

export const versionFields = { version: integer(1, MAX_VERSION), upcast: upcastParser } as const;

/** Finds the steps of `upcast` that no message could ever take. */
export function versionProblems({ version, upcast }: VersionOptions): string[] {
  if (!upcast) return [];
  if (version === undefined) return ['upcast needs version'];
  return Object.keys(upcast)
    .filter((key) => !/^[1-9]\d*$/.test(key) || Number(key) >= version)
    .map(
      (key) =>
        `upcast.${key} is not a version below ${version}; a key names the version that its function takes`,
    );
}

/** Reads the value of the version header, which other clients may send as text. */
export function versionOf(header: unknown): number {
  if (header === undefined || header === null) return 1;
  const version = integer(1, MAX_VERSION)(Buffer.isBuffer(header) ? header.toString() : header, '', []);
  if (version !== undefined) return version;
  throw new UnreadableError('invalid', 'the header X-Schema-Version is not a whole number from 1');
}

/**
 * Brings a payload of version `from` up to date. Gives a promise if a step does, and fails with `UnreadableError`.
 * `readJson` is given for a body that is labelled as bytes or text, and may be JSON all the same.
 */
export function upcastPayload(
  payload: unknown,
  from: number,
  { upcast = {} }: VersionOptions,
  readJson?: () => unknown,
): unknown {
  // An object lists its integer keys in rising order.
  const next = Object.keys(upcast)
    .map(Number)
    .find((version) => version >= from);
  if (next === undefined) return payload;
  const fail = (error: unknown): never => {
    throw new UnreadableError('invalid', `upcasting from version ${next} failed: ${errorText(error)}`);
  };
  const goOn = (newer: unknown): unknown =>
    newer === undefined ? fail('its function returned nothing') : upcastPayload(newer, next + 1, { upcast });
  let result: unknown;
  try {
    result = upcast[next]?.((readJson && structuredJson(readJson)) ?? payload);
  } catch (error) {
    fail(error);
  }
  return isThenable(result) ? Promise.resolve(result).then(goOn, fail) : goOn(result);
}

/** The body's JSON object or list, or `undefined` when it holds anything else. */
function structuredJson(readJson: () => unknown): object | undefined {
  try {
    const json = readJson();
    return typeof json === 'object' && json !== null ? json : undefined;
  } catch (error) {
    if (error instanceof LargeIntegerError && error.path !== '') throw error;
    return undefined;
  }
}

import { isDeepStrictEqual } from 'node:util';
import { upcastPayload } from '../../messages/contracts/versions.js';
import { isPlainObject } from '../../messages/field-table.js';
import { errorText } from '../../primitives/errors.js';
import type { SagaRow } from '../store/store.js';
import type { SagaDefinition } from './saga-definition.js';
import { type KeptField, UnknownFields } from './unknown-fields.js';

type StoredState = Pick<SagaRow, 'state' | 'version'>;

/**
 * Turns a saga's stored JSON into the state that a step gets, and back. It throws plain errors, since the state is at
 * fault and not the message, which must not go to `onMalformed`.
 */
export class StateCodec {
  constructor(
    private readonly saga: Pick<SagaDefinition, 'name' | 'state' | 'version' | 'upcast'>,
    private readonly redact: boolean,
  ) {}

  async read(row: StoredState): Promise<unknown> {
    return this.validate(await this.upcast(row), 'stored');
  }

  /** As `read`, for a step that will write the state again. */
  async open(row: StoredState): Promise<{ state: unknown; unknownFields: UnknownFields }> {
    const stored = await this.upcast(row);
    const state = await this.validate(stored, 'stored');
    return { state, unknownFields: new UnknownFields(stored, state) };
  }

  /** Gives the JSON to store, once it is known that the next step will get `state` back from it. */
  async write(state: unknown, unknownFields: UnknownFields | undefined): Promise<unknown> {
    const text = this.stringify(state);
    const readBack = await this.validate(JSON.parse(text), 'new');
    this.refuse(findLoss(state, readBack));
    const json: unknown = JSON.parse(text);
    if (!this.saga.state.check) return json;

    // A schema may fill in or tidy a value, but one that changes it at every reading would corrupt it.
    const reads = (candidate: unknown): Promise<boolean> =>
      this.readsAs(candidate, readBack, JSON.parse(text));
    if (this.stringify(readBack) !== text && !(await reads(readBack)))
      this.refuse('its schema changes the state again at each reading; make the schema keep its own output');

    const kept = unknownFields?.placeIn(state, json) ?? [];
    kept.forEach(addField);
    if (kept.length === 0 || (await reads(json))) return json;
    // The schema does know some of these fields, as when it renames one, and they would undo the step.
    kept.forEach(removeField);
    for (const name of new Set(kept.map((field) => field.name))) {
      const named = kept.filter((field) => field.name === name);
      named.forEach(addField);
      if (!(await reads(json))) named.forEach(removeField);
    }
    return json;
  }

  private async upcast({ state, version }: StoredState): Promise<unknown> {
    const { name, version: known, upcast } = this.saga;
    if (version > known)
      throw new Error(
        `the state of the saga "${name}" has version ${version}, and this instance has version ${known}`,
      );
    try {
      return await upcastPayload(state, version, { upcast });
    } catch (cause) {
      throw new Error(`the stored state of the saga "${name}" cannot be read: ${errorText(cause)}`);
    }
  }

  private async validate(state: unknown, which: 'stored' | 'new'): Promise<unknown> {
    const { check } = this.saga.state;
    try {
      return check ? await check(state, this.redact) : state;
    } catch (cause) {
      const issues = errorText(cause).replace(/^the payload is invalid: /, '');
      throw new Error(
        `the ${which} state of the saga "${this.saga.name}" does not fit its schema: ${issues}`,
      );
    }
  }

  /** Whether the JSON of `candidate` reads as `wanted`, in all that the step has `written`. A default may be random. */
  private async readsAs(candidate: unknown, wanted: unknown, written: unknown): Promise<boolean> {
    try {
      const read = await this.validate(asJson(candidate), 'new');
      return agree(asJson(read), asJson(wanted), written);
    } catch {
      return false;
    }
  }

  private stringify(state: unknown): string {
    let text: string;
    try {
      text = JSON.stringify(state);
    } catch (cause) {
      throw this.unstorable(errorText(cause).split('\n', 1)[0]);
    }
    this.refuse(findLoss(state, NOT_READ));
    return text;
  }

  private refuse(reason: string | undefined): void {
    if (reason !== undefined) throw this.unstorable(reason);
  }

  private unstorable(reason: string | undefined): Error {
    return new Error(`the state of the saga "${this.saga.name}" cannot be stored as JSON: ${reason}`);
  }
}

function asJson(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value));
}

/** Compares two JSON values, at the paths that `shape` has. */
function agree(one: unknown, other: unknown, shape: unknown): boolean {
  const [a, b, paths] = [one, other, shape] as Record<string, unknown>[];
  if (![a, b, paths].every((value) => typeof value === 'object' && value !== null))
    return JSON.stringify(a) === JSON.stringify(b);
  if (Array.isArray(a) && a.length !== b!.length) return false;
  return Object.keys(paths!).every((key) => agree(a![key], b![key], paths![key]));
}

/** An assignment would take a field named `__proto__` for the prototype. */
function addField({ owner, name, value }: KeptField): void {
  Object.defineProperty(owner, name, { value, enumerable: true, writable: true, configurable: true });
}

function removeField({ owner, name }: KeptField): void {
  delete owner[name];
}

/** Stands for a state that has not been read back yet, so that any object may still be restored by the schema. */
const NOT_READ = Symbol('not read');

/**
 * Names the first value that JSON loses, such as `NaN`, or that it changes and the schema has not restored in `back`,
 * such as a `Date`. `value` must have no cycle.
 */
function findLoss(value: unknown, back: unknown, path: string = 'state'): string | undefined {
  if (typeof value === 'number' && !Number.isFinite(value))
    return `${path} is ${value}, which JSON writes as null`;
  if (value === undefined) return `${path} is undefined, which JSON writes as null`;
  if (typeof value === 'function' || typeof value === 'symbol')
    return `${path} is a ${typeof value}, which has no JSON form`;
  if (typeof value !== 'object' || value === null) return undefined;

  const hasBehaviour = !Array.isArray(value) && !isData(value);
  if (hasBehaviour && back === NOT_READ) return undefined;
  if (hasBehaviour && !isRestored(value, back)) {
    const kind = (value.constructor as Function | undefined)?.name ?? 'object';
    const remedy = 'store plain data, or give the saga a state schema that restores the value from its JSON';
    return `${path} is ${/^[AEIO]/i.test(kind) ? 'an' : 'a'} ${kind}, which would not come back as one; ${remedy}`;
  }
  if (hasBehaviour && 'toJSON' in value) return undefined;
  return findLossInside(value, back, path);
}

function findLossInside(value: object, back: unknown, path: string): string | undefined {
  const isList = Array.isArray(value);
  if (isList && Object.keys(value).length > value.length)
    return `${path} is an array with named fields, which JSON leaves out`;
  for (const [key, item] of isList ? value.entries() : Object.entries(value)) {
    // JSON leaves such a field out, and so it still reads as undefined.
    if (item === undefined && !isList) continue;
    const itemBack = back === NOT_READ ? back : (back as Record<string, unknown> | null | undefined)?.[key];
    const found = findLoss(item, itemBack, isList ? `${path}[${key}]` : `${path}.${key}`);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** An instance of a class without methods or accessors, as a payload often is, loses nothing as a plain object. */
function isData(value: object): boolean {
  for (let level = value; !isPlainObject(level);) {
    level = Object.getPrototypeOf(level) as object;
    if (Reflect.ownKeys(level).some((key) => key !== 'constructor')) return false;
  }
  return true;
}

/** An instance of the app's own class is then compared field by field, since the schema may add defaults to it. */
function isRestored(value: object, back: unknown): boolean {
  const hasOnlyFields = Object.prototype.toString.call(value) === '[object Object]' && !('toJSON' in value);
  if (!hasOnlyFields) return isDeepStrictEqual(value, back);
  return (
    typeof back === 'object' && back !== null && Object.getPrototypeOf(back) === Object.getPrototypeOf(value)
  );
}

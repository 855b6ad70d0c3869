import { isPlainObject } from '../../messages/field-table.js';

/** One object or array of the state, as it was read, that has unknown fields in it or below it. */
interface StateOrigin {
  readonly fields: readonly (readonly [name: string, value: unknown])[];
  readonly children: ReadonlyMap<string, StateOrigin>;
  /** For an array, the JSON of each item as the step got it. */
  readonly items: readonly string[] | undefined;
}

/** An unknown field, and the object of the new JSON that it belongs in. */
export interface KeptField {
  readonly owner: Record<string, unknown>;
  readonly name: string;
  readonly value: unknown;
}

/** An array's item has no name to be found by, so it carries its origin, which `{ ...item }` copies. JSON ignores it. */
const ORIGIN = Symbol('nestjs-warren:unknown-fields');

type Container = Record<string, unknown> & { [ORIGIN]?: StateOrigin };

/**
 * The fields that a schema has stripped from a stored state, which a newer instance may have written. They follow their
 * object when a step moves it, and pass to a new object that takes its place.
 */
export class UnknownFields {
  private readonly origins = new WeakMap<object, StateOrigin>();
  private readonly root: StateOrigin | undefined;

  /** `state` is what the schema has made of `stored`. */
  constructor(stored: unknown, state: unknown) {
    this.root = this.compare(stored, state);
  }

  /** Finds where the fields belong in `json`, which is the JSON of the state that the step has left. */
  placeIn(state: unknown, json: unknown): KeptField[] {
    if (!this.root) return [];
    const kept: KeptField[] = [];
    const surviving = new Set<StateOrigin | undefined>();
    const survey = (value: unknown, written: unknown): void => {
      if (!isContainer(value) || !isContainer(written)) return;
      surviving.add(this.originOf(value));
      for (const key of Object.keys(written)) survey(value[key], written[key]);
    };
    const place = (value: unknown, written: unknown, replaced: StateOrigin | undefined): void => {
      if (!isContainer(value) || !isContainer(written)) return;
      const inherited = surviving.has(replaced) ? undefined : replaced;
      const origin = written === json ? this.root : (this.originOf(value) ?? inherited);
      const isList = Array.isArray(written);
      const earlier = isList ? origin && matchItems(origin, written) : origin?.children;
      for (const key of Object.keys(written)) place(value[key], written[key], earlier?.get(key));
      for (const [name, field] of isList ? [] : (origin?.fields ?? []))
        if (!Object.hasOwn(written, name)) kept.push({ owner: written, name, value: field });
    };
    survey(state, json);
    place(state, json, undefined);
    return kept;
  }

  private originOf(value: Container): StateOrigin | undefined {
    return this.origins.get(value) ?? value[ORIGIN];
  }

  private compare(stored: unknown, value: unknown): StateOrigin | undefined {
    if (stored === value || !isContainer(value)) return undefined;
    const isList = Array.isArray(value);
    // Where a transform has added or dropped items, their positions say nothing.
    if (isList ? !Array.isArray(stored) || stored.length !== value.length : !isPlainObject(stored))
      return undefined;
    const fields: [string, unknown][] = [];
    const children = new Map<string, StateOrigin>();
    for (const [key, item] of Object.entries(stored as object)) {
      const child = Object.hasOwn(value, key)
        ? this.compare(item, value[key])
        : void fields.push([key, item]);
      if (child) children.set(key, child);
      if (child && isList) Reflect.set(value[key] as object, ORIGIN, child);
    }
    if (fields.length === 0 && children.size === 0) return undefined;
    const origin = {
      fields,
      children,
      items: isList ? value.map((item) => JSON.stringify(item)) : undefined,
    };
    this.origins.set(value, origin);
    return origin;
  }
}

/** For copies that have lost their origin: an item is the earlier one that it equals, or else the one in its position. */
function matchItems(
  { children, items = [] }: StateOrigin,
  written: readonly unknown[],
): Map<string, StateOrigin> {
  const unclaimed = new Map<string, number[]>();
  for (const [at, text] of items.entries()) {
    if (!unclaimed.has(text)) unclaimed.set(text, []);
    unclaimed.get(text)?.push(at);
  }
  const sources = written.map((item) => unclaimed.get(JSON.stringify(item))?.shift());
  const keepsPositions =
    written.length === items.length && sources.every((from, at) => from === undefined || from === at);
  const matches = new Map<string, StateOrigin>();
  for (const [at, from] of sources.entries()) {
    const origin = children.get(String(keepsPositions ? at : from));
    if (origin) matches.set(String(at), origin);
  }
  return matches;
}

function isContainer(value: unknown): value is Container {
  return typeof value === 'object' && value !== null;
}

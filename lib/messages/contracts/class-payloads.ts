import { ClassTransformer, plainToInstance, TransformationType } from 'class-transformer';
// @ts-expect-error The package has no types at this path.
import * as cjsTransformer from 'class-transformer/cjs/ClassTransformer.js';
// @ts-expect-error The package has no types at this path.
import { TransformOperationExecutor } from 'class-transformer/cjs/TransformOperationExecutor.js';
// @ts-expect-error The package has no types at this path.
import { defaultOptions } from 'class-transformer/cjs/constants/default-options.constant.js';
import type { MetadataStorage, ValidationError, ValidatorOptions } from 'class-validator';
import { UnreadableError } from '../../primitives/errors.js';
import type { Class } from './contract.js';

interface TransformExecutor {
  transform(source: undefined, value: unknown, type: Class): object;
  getKeys(type: unknown, object: object, isMap: boolean): string[];
}

const KEYS_AT_ONCE = 64;
const OriginalExecutor = TransformOperationExecutor as new (
  type: TransformationType,
  options: object,
) => TransformExecutor;

/** class-transformer compares each key of an object with every other, so it is shown a wide object in slices. */
class LinearExecutor extends OriginalExecutor {
  override getKeys(type: unknown, object: object, isMap: boolean): string[] {
    const own = Object.keys(object);
    if (isMap || own.length <= KEYS_AT_ONCE) return super.getKeys(type, object, isMap);
    const keys = new Set<string>();
    for (let start = 0; start < own.length; start += KEYS_AT_ONCE) {
      // Without a prototype, V8 makes no hidden class for each new set of keys.
      const slice = Object.create(null) as Record<string, true>;
      for (const key of own.slice(start, start + KEYS_AT_ONCE)) slice[key] = true;
      for (const key of super.getKeys(type, slice, false)) keys.add(key);
    }
    return [...keys];
  }
}

/** A bundler may give the app another build of class-transformer, whose decorators the CommonJS build does not see. */
const SHARES_DECORATORS =
  (cjsTransformer as { ClassTransformer: unknown }).ClassTransformer === ClassTransformer;

/** Does what class-transformer's `plainToInstance` does, in time that is linear in the number of keys. */
export function toInstance(type: Class, plain: object): object {
  if (!SHARES_DECORATORS) return plainToInstance(type as new () => object, plain);
  const executor = new LinearExecutor(TransformationType.PLAIN_TO_CLASS, { ...(defaultOptions as object) });
  return executor.transform(undefined, plain, type);
}

// class-validator is slow to load, so an app without rules never loads it. One with rules has loaded it already.

type ValidateInstance = (instance: object, options: ValidatorOptions) => Promise<ValidationError[]>;

const OPTIONS: ValidatorOptions = {
  forbidUnknownValues: false,
  validationError: { target: false, value: false },
};

let validate: ValidateInstance | undefined;
let loading: Promise<ValidateInstance> | undefined;

/** class-validator keeps some hundred bytes for each property that it checks, valid or not, until it has checked all. */
const MAX_CHECKS = 500_000;

interface Rules {
  /** How many properties have a rule. */
  readonly count: number;
  /** The properties with `@ValidateNested`. */
  readonly nested: readonly string[];
}

const rulesByClass = new WeakMap<object, Rules>();

export function hasRules(type: Class): boolean {
  return rulesOf(type).count > 0;
}

/** The rules that `instance` breaks. `validateSync` is not used, since it passes over asynchronous rules without a word. */
export function brokenRules(instance: object): Promise<ValidationError[]> {
  if (checksFor(instance) > MAX_CHECKS) {
    const remedy = 'split it, or use a Standard Schema';
    throw new UnreadableError(
      'invalid',
      `the payload has more than ${MAX_CHECKS} properties for class-validator to check; ${remedy}`,
    );
  }
  if (validate) return validate(instance, OPTIONS);
  loading ??= import('class-validator').then((loaded) => (validate = loaded.validate));
  return loading.then((loaded) => loaded(instance, OPTIONS));
}

function checksFor(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  let checks = 0;
  if (Array.isArray(value) || value instanceof Set || value instanceof Map) {
    for (const item of value.values()) checks += 1 + checksFor(item);
    return checks;
  }
  if (typeof value.constructor !== 'function') return 0;
  const { count, nested } = rulesOf(value.constructor as Class);
  for (const property of nested) checks += checksFor((value as Record<string, unknown>)[property]);
  return count + checks;
}

/** Reads the global in which class-validator's decorators keep their rules. */
function rulesOf(type: Class): Rules {
  let rules = rulesByClass.get(type);
  if (rules) return rules;
  const storage = (globalThis as { classValidatorMetadataStorage?: MetadataStorage })
    .classValidatorMetadataStorage;
  const all = storage?.getTargetValidationMetadatas(type, '', true, false) ?? [];
  const nested = all.filter((rule) => rule.type === 'nestedValidation').map((rule) => rule.propertyName);
  rules = { count: new Set(all.map((rule) => rule.propertyName)).size, nested };
  rulesByClass.set(type, rules);
  return rules;
}

import { ClassTransformer, plainToInstance, TransformationType } from 'class-transformer';
// @ts-expect-error The package has no types at this path.
import * as cjsTransformer from 'class-transformer/cjs/ClassTransformer.js';
// @ts-expect-error The package has no types at this path.
import { defaultOptions } from 'class-transformer/cjs/constants/default-options.constant.js';
// @ts-expect-error The package has no types at this path.
import { TransformOperationExecutor } from 'class-transformer/cjs/TransformOperationExecutor.js';
import type { Class } from './schema.js';

interface Executor {
  transform(source: undefined, value: unknown, type: Class): object;
  getKeys(type: unknown, object: object, isMap: boolean): string[];
}

const KEYS_AT_ONCE = 64;
const OriginalExecutor = TransformOperationExecutor as new (
  type: TransformationType,
  options: object,
) => Executor;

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

import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { releasedPackage } from '../../scripts/released-package.js';

/** An entry point of the last release, such as `'outbox'`, for an instance that runs beside a new one in this process. */
export async function lastRelease(entryPoint = ''): Promise<any> {
  const file = join(await releasedPackage(), 'dist/esm', entryPoint, 'index.js');
  return import(pathToFileURL(file).href);
}

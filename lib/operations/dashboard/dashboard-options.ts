import type { CanActivate, ModuleMetadata, Type } from '@nestjs/common';
import { fields, flag, isObject, optionParser, satisfying } from '../../primitives/option-parser.js';

export interface RabbitDashboardOptions {
  /**
   * Where the page is served, after the app's global prefix and the module's path in `RouterModule`.
   * @default 'warren'
   */
  path?: string;
  /**
   * Nest guards for every request to `<path>/api`. They run after the global guards, and no interceptor or pipe runs.
   * Reads are GET requests and writes are POST requests.
   * `'none'` shows the parked messages to anyone who can reach the app. Without this option, boot fails.
   */
  guards: readonly (Type<CanActivate> | CanActivate)[] | 'none';
  /** The modules that export what the guards inject. */
  imports?: ModuleMetadata['imports'];
  /**
   * `false` allows replay, edit, delete, pause and resume. It may be text from the environment, such as `'false'`.
   * @default true
   */
  readOnly?: boolean | string;
}

export interface DashboardSettings {
  readonly path: string;
  readonly guards: readonly (Type<CanActivate> | CanActivate)[];
  readonly imports: NonNullable<ModuleMetadata['imports']>;
  readonly readOnly: boolean;
}

const GUARDS = "a list of Nest guards that is not empty, or 'none' to serve the dashboard to anyone";

const isGuard = (guard: unknown): boolean =>
  typeof guard === 'function' || (isObject(guard) && typeof guard.canActivate === 'function');

const optionsParser = fields<Partial<DashboardSettings>>({
  path: optionParser("a path of letters, digits, '-' and '_', such as 'warren' or 'admin/queues'", (value) =>
    typeof value === 'string' ? /^\/?([\w-]+(?:\/[\w-]+)*)\/?$/.exec(value)?.[1] : undefined,
  ),
  guards: optionParser(GUARDS, (value) => {
    if (value === 'none') return [];
    return Array.isArray(value) && value.length > 0 && value.every(isGuard) ? value : undefined;
  }),
  imports: satisfying('a list of modules', Array.isArray),
  readOnly: flag,
});

/** Adds each mistake to `problems`. The settings must not be used while there is one. */
export function readDashboardOptions(options: unknown, problems: string[]): DashboardSettings {
  const where = 'RabbitDashboardModule.forRoot: ';
  const read = optionsParser(options ?? {}, where, problems);
  if (!isObject(options) || (options.guards ?? null) === null)
    problems.push(`${where}guards is missing; set it to ${GUARDS}`);
  return { path: 'warren', guards: [], imports: [], readOnly: true, ...read };
}

import { isObject } from '../../primitives/option-parser.js';
import { malformed } from './codec.js';

/** A message pattern of `@nestjs/microservices`. */
export type NestPattern = string | number | { readonly [key: string]: NestPattern };

/** The body of an event, or with `id` of a request, in the dialect of `@nestjs/microservices`. */
export interface NestEnvelope {
  readonly pattern: unknown;
  readonly data?: unknown;
  readonly id?: string;
}

export function isNestPattern(value: unknown): value is NestPattern {
  if (isObject(value)) return Object.values(value).every(isNestPattern);
  return (typeof value === 'string' && value !== '') || typeof value === 'number';
}

/** Patterns match as text: an object as JSON with sorted keys, which is also how some clients send it. */
export function patternKey(pattern: unknown): string {
  if (typeof pattern !== 'string') return sortedJson(pattern);
  try {
    return pattern.startsWith('{') ? sortedJson(JSON.parse(pattern)) : pattern;
  } catch {
    return pattern;
  }
}

function sortedJson(value: unknown): string {
  if (!isObject(value)) return JSON.stringify(value) ?? '';
  const keys = Object.keys(value).sort((a, b) => a.localeCompare(b));
  return `{${keys.map((key) => `${JSON.stringify(key)}:${sortedJson(value[key])}`).join(',')}}`;
}

export function asEnvelope(body: unknown): NestEnvelope {
  if (isObject(body) && body.pattern !== undefined) return body as unknown as NestEnvelope;
  throw malformed('the body is not a { pattern, data } envelope of @nestjs/microservices');
}

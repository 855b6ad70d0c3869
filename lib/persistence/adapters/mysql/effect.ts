import { statementsIn } from '../dialect.js';

/**
 * What a text does to the transaction around it. `begin` commits an open one too. `hidden` is for a text such as a
 * `CALL`, which may do anything.
 */
export type Effect =
  | { readonly kind: 'none' | 'hidden' | 'begin' | 'commit' | 'rollback' }
  | { readonly kind: 'savepoint' | 'rollback-to'; readonly savepoint: string };

const NONE: Effect = { kind: 'none' };
const HIDDEN: Effect = { kind: 'hidden' };
const COMMIT: Effect = { kind: 'commit' };

const EVERYDAY = /^\s*(?:select|insert|update|delete)\b/i;
const SECOND_STATEMENT = /;\s*\S/;

/**
 * Comments, strings and quoted names, inside which a semicolon or a keyword means nothing. The server runs what stands
 * in a comment that starts with `!` or `M!`, so only the marks of that one match. A string ends at a quote after an even
 * number of backslashes. A group that repeated for each escape would overflow the stack on a long string.
 */
const INERT =
  /\/\*M?!\d*|\*\/(?!\*)|\/\*[^]*?(?:\*\/|$)|(?:--(?=\s)|#)[^\n]*|(['"])[^]*?(?:(?<!\\)(?:\\\\)*\1|$)|`[^`]*`?/g;

/** MariaDB's way to give one statement other settings. */
const SETTINGS = /^set\s+statement\s[^]*?\bfor\s+/i;

const SAVEPOINT = /^(?:savepoint|(rollback)(?:\s+work)?\s+to(?:\s+savepoint)?)\s+(\S+)$/i;

/** The first pattern that matches decides. Any other statement is `hidden`. */
const EFFECTS: readonly [RegExp, Effect][] = [
  [/^(?:begin(?:\s+work)?$|start\s+transaction\b)/i, { kind: 'begin' }],
  [/^rollback\b/i, { kind: 'rollback' }],
  [/^(?:(?:create(?:\s+or\s+replace)?|drop)\s+temporary|drop\s+prepare)\b/i, NONE],
  [/^(?:commit|alter|create|drop|rename|truncate|grant|revoke|lock|flush|reset|xa)\b/i, COMMIT],
  [/^(?:check|optimize|repair|(?:un)?install|start|stop|change|(?:cache|load)\s+index)\b/i, COMMIT],
  [/^analyze\s+(?:\w+\s+)?tables?\b/i, COMMIT],
  [/^set\s+password\b|^set\b[^]*\bautocommit\s*:?=(?!\s*(?:0|off|false)\b)/i, COMMIT],
  [/^(?:\(|(?:select|insert|update|delete|replace|with|do|set|show|explain|release)\b)/i, NONE],
];

/** A quoted name stays, as one word, since it may be a savepoint's. */
export const withoutInert = (sql: string): string =>
  sql.replace(INERT, (inert) => (/^[`"]/.test(inert) ? ` ${inert.slice(1, -1).replace(/\W/g, '_')} ` : ' '));

function effectOfOne(statement: string): Effect {
  const [, isRollback, name] = SAVEPOINT.exec(statement) ?? [];
  if (name)
    return {
      kind: isRollback ? 'rollback-to' : 'savepoint',
      savepoint: name.toLowerCase().replace(/\W/g, '_'),
    };
  const bare = statement.replace(SETTINGS, '');
  return EFFECTS.find(([pattern]) => pattern.test(bare))?.[1] ?? HIDDEN;
}

export function effectOf(sql: string): Effect {
  if (EVERYDAY.test(sql) && !SECOND_STATEMENT.test(sql)) return NONE;
  const effects = statementsIn(withoutInert(sql)).map(effectOfOne);
  const last = effects.at(-1) ?? NONE;
  if (effects.length === 1 || last.kind === 'begin' || effects.every(({ kind }) => kind === last.kind))
    return last;
  if (effects.some(({ kind }) => kind === 'begin' || kind === 'commit' || kind === 'rollback')) return COMMIT;
  return effects.includes(HIDDEN) ? HIDDEN : NONE;
}

/** Comments, strings, quoted names and dollar quotes, inside which a semicolon or a keyword means nothing. */
const INERT =
  /--[^\n]*|\/\*[^]*?(?:\*\/|$)|\bE'(?:[^'\\]+|\\[^]|'')*'?|'[^']*'?|"[^"]*"?|(?<![\w$])(\$(?:[a-z_]\w*)?\$)[^]*?(?:\1|$)/gi;
const MENTIONS_END = /\b(?:commit|end|rollback|abort|prepare)\b/i;
const COMMIT = /^(?:commit|end|prepare\s+transaction)\b/i;
const ROLLBACK = /^(?:abort|rollback(?!(?:\s+(?:work|transaction))?\s+to\b))\b/i;

/**
 * Says whether SQL ends its transaction. `'rollback'` is for a text that does nothing else. Any other way to end it
 * may make a write last, and is a `'commit'`.
 */
export function endingOf(sql: string): 'commit' | 'rollback' | undefined {
  if (!MENTIONS_END.test(sql)) return undefined;
  const statements = sql
    .replace(INERT, ' ')
    .split(';')
    .map((statement) => statement.trim())
    .filter(Boolean);
  if (!statements.some((statement) => COMMIT.test(statement) || ROLLBACK.test(statement))) return undefined;
  return statements.every((statement) => ROLLBACK.test(statement)) ? 'rollback' : 'commit';
}

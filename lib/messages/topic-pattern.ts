/** Matches keys as a topic exchange does: `*` is one word, `#` is any number of words. */
export function topicMatcher(pattern: string): (routingKey: string) => boolean {
  const parts = words(pattern);
  if (!parts.includes('*') && !parts.includes('#')) return (routingKey) => routingKey === pattern;
  return (routingKey) => {
    const key = words(routingKey);
    // reached[n]: the parts so far can cover exactly the first n words.
    let reached = [true, ...key.map(() => false)];
    for (const part of parts) {
      const first = reached.indexOf(true);
      if (first < 0) return false;
      reached = reached.map((_, n, before) =>
        part === '#' ? n >= first : before[n - 1] === true && (part === '*' || part === key[n - 1]),
      );
    }
    return reached[key.length] === true;
  };
}

/** Sorts the most specific pattern first: exact keys, then more plain words, then fewer `#`, then more `*`. */
export function bySpecificity(a: string, b: string): number {
  const [left, right] = [rank(a), rank(b)];
  return left.map((value, index) => value - (right[index] ?? 0)).find((order) => order !== 0) ?? 0;
}

function rank(pattern: string): number[] {
  const parts = words(pattern);
  const hashes = parts.filter((part) => part === '#').length;
  const stars = parts.filter((part) => part === '*').length;
  return [Math.sign(hashes + stars), hashes + stars - parts.length, hashes, -stars];
}

function words(text: string): string[] {
  return text === '' ? [] : text.split('.');
}

/** The fenced blocks of a Markdown page. A block whose first line is `// name.ts` stands for that file. */
export function codeBlocks(markdown: string) {
  return [...markdown.matchAll(/^( *)```(\w+)\b.*\n([^]*?)^\1```/gm)].map((block) => ({
    language: block[2]!,
    code: block[3]!,
    fenceLine: markdown.slice(0, block.index).split('\n').length,
    file: /^ *\/\/ ([\w./-]+\.ts)\b/.exec(block[3]!)?.[1],
  }));
}

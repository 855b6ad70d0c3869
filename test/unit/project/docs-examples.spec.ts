import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, onTestFinished, test } from 'vitest';
import { codeBlocks } from '../../support/code-blocks.js';

const root = fileURLToPath(new URL('../../..', import.meta.url));

/** Each `ts` block is a module. Where a page shows a file more than once, its other blocks import the last version. */
function examplesOf(page: string, markdown: string) {
  const blocks = codeBlocks(markdown).filter(
    ({ language }) => language === 'ts' || language === 'typescript',
  );
  return blocks.map(({ code, fenceLine, file }, index) => {
    const isLast = file !== undefined && blocks.findLastIndex((other) => other.file === file) === index;
    return { page, fenceLine, code, name: isLast ? file : join(dirname(file ?? ''), `line-${fenceLine}.ts`) };
  });
}

/** Type-checks the examples of all pages in one program, and gives the errors by page and line. */
function errorsIn(pages: Record<string, string>): string[] {
  // Inside the project, so that the examples find its packages and are ES modules.
  mkdirSync(join(root, 'build'), { recursive: true });
  const folder = mkdtempSync(join(root, 'build', 'examples-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));

  const files = new Map<string, ReturnType<typeof examplesOf>[number]>();
  for (const example of Object.entries(pages).flatMap(([page, text]) => examplesOf(page, text))) {
    const file = join(folder, example.page, example.name);
    files.set(file, example);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, example.code);
  }

  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), (file) => ts.sys.readFile(file));
  const program = ts.createProgram(
    [...files.keys()],
    ts.parseJsonConfigFileContent(config, ts.sys, root).options,
  );
  return [...files].flatMap(([file, { page, fenceLine }]) => {
    const source = program.getSourceFile(file)!;
    const problems = [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)];
    return problems.map(({ start = 0, messageText }) => {
      const line = fenceLine + 1 + source.getLineAndCharacterOfPosition(start).line;
      return `${page}:${line} ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
    });
  });
}

test('every TypeScript example in the README and the docs compiles', () => {
  const pages = ts.sys.readDirectory(root, ['.md'], [], ['README.md', 'docs']);
  const texts = pages.map((page) => [page.slice(root.length), readFileSync(page, 'utf8')]);

  expect(errorsIn(Object.fromEntries(texts))).toEqual([]);
});

test('an example that does not compile is reported with its page and line', () => {
  const page = ['```ts', '// price.ts', 'export const price = 1;', '```', 'Then:', '```ts'];
  page.push(`import { price } from './price.js';`, 'const label: string = price;', '```');

  expect(errorsIn({ 'a.md': page.join('\n') })).toEqual([
    "a.md:8 Type 'number' is not assignable to type 'string'.",
  ]);
});

import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { onTestFinished } from 'vitest';
import { codeBlocks } from './code-blocks.js';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** Each `ts` block is a module. Where a page shows a file more than once, its other blocks import the last version. */
export function examplesOf(page: string, markdown: string) {
  const blocks = codeBlocks(markdown).filter(
    ({ language }) => language === 'ts' || language === 'typescript',
  );
  return blocks.map(({ code, fenceLine, file }, index) => {
    const isLast = file !== undefined && blocks.findLastIndex((other) => other.file === file) === index;
    return { page, fenceLine, code, name: isLast ? file : join(dirname(file ?? ''), `line-${fenceLine}.ts`) };
  });
}

/** An example of a file in `lib` imports its neighbours there. */
function withImportsOfLib({ name, code }: { name: string; code: string }): string {
  if (!name.startsWith('lib/')) return code;
  return code.replace(/'(\.\.?\/[^']+)'/g, (_, path: string) => `'${join(root, dirname(name), path)}'`);
}

/**
 * Type-checks the examples of all pages in one program, and gives the errors by page and line. The examples import
 * the source in `lib`, or with `project` the package that is installed in that folder.
 */
export function errorsIn(pages: Record<string, string>, project?: string): string[] {
  // Inside the project, so that the examples find its packages and are ES modules.
  mkdirSync(join(root, 'build'), { recursive: true });
  const folder = mkdtempSync(join(project ?? join(root, 'build'), 'examples-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));

  const files = new Map<string, ReturnType<typeof examplesOf>[number]>();
  for (const example of Object.entries(pages).flatMap(([page, text]) => examplesOf(page, text))) {
    const file = join(folder, example.page, example.name);
    files.set(file, example);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, withImportsOfLib(example));
  }

  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), (file) => ts.sys.readFile(file));
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root);
  if (project) options.paths = undefined;
  const host = ts.createCompilerHost(options);
  // As tsc does. Parsing every package's JSDoc would change no error.
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseForTypeErrors;
  const program = ts.createProgram([...files.keys()], options, host);
  return [...files].flatMap(([file, { page, fenceLine }]) => {
    const source = program.getSourceFile(file)!;
    const problems = [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)];
    return problems.map(({ start = 0, messageText }) => {
      const line = fenceLine + 1 + source.getLineAndCharacterOfPosition(start).line;
      return `${page}:${line} ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
    });
  });
}

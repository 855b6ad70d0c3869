import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import ts from 'typescript';
import { runProgram } from '../../scripts/broker/programs.js';
import { RELEASES } from '../../scripts/released-package.js';
import { CHECKOUT } from './projects.js';

const compilerOptions = {
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.ESNext,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
};

/** The text of the last release's files under these paths, by name. */
export async function releasedFiles(paths: string[], wanted: RegExp) {
  const git = (...args: string[]) => runProgram('git', args, { cwd: CHECKOUT, timeoutMs: 60_000 });
  const names = (await git('ls-tree', '-r', '--name-only', RELEASES.last, ...paths)).split('\n');
  const files: Record<string, string> = {};
  for (const name of names.filter((one) => wanted.test(one)))
    files[name] = await git('show', `${RELEASES.last}:${name}`);
  return files;
}

/** Writes a file, as JavaScript if it is TypeScript, and gives the path that it got. */
export function writeCompiled(path: string, text: string): string {
  const output = path.endsWith('.ts') ? ts.transpileModule(text, { compilerOptions }).outputText : text;
  const file = path.replace(/\.ts$/, '.js');
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, output);
  return file;
}

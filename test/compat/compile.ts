import { cp, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { runProgram } from '../../scripts/broker/programs.js';
import { CHECKOUT, PROGRAM, projectOf, type Version } from './projects.js';

const compilerOptions = {
  target: 'es2023',
  module: 'nodenext',
  types: ['node'],
  strict: true,
  // The check that no export is left out reads the imports, so each import has to be used.
  noUnusedLocals: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
  rootDir: 'src',
  outDir: 'out',
};

/** Compiles the program against one version, and gives the folder of the result. It rejects on a type error. */
export async function compileProgram(version: Version) {
  const cwd = projectOf(version);
  await cp(PROGRAM, join(cwd, 'src'), { recursive: true });
  await writeFile(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, include: ['src'] }));
  const tsc = join(CHECKOUT, 'node_modules/typescript/bin/tsc');
  await runProgram(process.execPath, [tsc], { cwd, timeoutMs: 280_000 });
  return join(cwd, 'out');
}

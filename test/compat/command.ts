import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { packageOf, type Version } from './projects.js';

/** Runs the `warren` command of one installed version to its end. */
export function runCommand(version: Version, args: string[], env: NodeJS.ProcessEnv = {}) {
  const { bin } = JSON.parse(readFileSync(join(packageOf(version), 'package.json'), 'utf8'));
  const options = { env: { ...process.env, RABBITMQ_URL: undefined, ...env }, timeout: 120_000 };
  return new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
    const command = [join(packageOf(version), bin.warren), ...args];
    const child = execFile(process.execPath, command, options, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    child.stdin?.end();
  });
}

/** Output may gain fields, at any depth, and must keep the value of each field that it had. */
export function expectSuperset(current: unknown, released: unknown) {
  expect({ output: current }).toMatchObject({ output: released });
}

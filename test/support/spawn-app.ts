import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { onTestFailed, onTestFinished } from 'vitest';
import { bundleApp } from './bundle-app.js';
import { until } from './until.js';
import { testVhost } from './vhost.js';

export const projectRoot = fileURLToPath(new URL('../..', import.meta.url));

/**
 * Runs a TypeScript file (a path from the project's root, or a URL) as a Node process of its own.
 * Its `RABBITMQ_URL` is this test's vhost, unless `env` has one. It is killed when the test ends.
 * A file of `test/fixtures` runs as a bundle, and so does any other with `bundle: true`.
 */
export async function spawnApp(
  file: string | URL,
  options: { args?: string[]; env?: NodeJS.ProcessEnv; isCompiled?: boolean; bundle?: boolean } = {},
) {
  const { args = [], env = {} } = options;
  const address = 'RABBITMQ_URL' in env ? {} : { RABBITMQ_URL: (await testVhost()).url };
  const path = typeof file === 'string' ? file : fileURLToPath(file);
  const { bundle = path.includes('test/fixtures/') } = options;
  const loader = bundle || options.isCompiled ? [] : ['--import', '@oxc-node/core/register'];
  const program = bundle ? await bundleApp(path) : path;
  const child = spawn(process.execPath, [...loader, program, ...args], {
    cwd: projectRoot,
    env: { ...process.env, NO_COLOR: '1', ...address, ...env },
  });
  const printed = { stdout: '', stderr: '', output: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream].setEncoding('utf8').on('data', (text: string) => {
      printed[stream] += text;
      printed.output += text;
    });
  }
  const exited = once(child, 'close').then(([code, signal]) => ({
    code: code as number | null,
    signal: signal as NodeJS.Signals | null,
  }));
  onTestFailed(() => console.error(`${path} printed:\n${printed.output.slice(-6000)}`));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
  });

  return Object.assign(printed, {
    child,
    /** Resolves once the process has ended and all its output is read. */
    exited,
    kill: (signal: NodeJS.Signals) => void child.kill(signal),
    /** The complete lines of standard output so far. */
    lines: () => printed.stdout.split('\n').slice(0, -1),
    /** Waits for a line on either stream, and returns it. */
    waitForLine: (pattern: string | RegExp, timeoutMs = 60_000) => {
      const matches = (line: string) =>
        typeof pattern === 'string' ? line.includes(pattern) : pattern.test(line);
      return until(() => printed.output.split('\n').slice(0, -1).find(matches), timeoutMs);
    },
  });
}

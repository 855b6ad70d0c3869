import { inject } from 'vitest';
import { spawnApp } from './spawn-app.js';

/** Starts the `warren` command. Where it loads an app or the dashboard's page, it runs from source, as they do. */
export function startWarren(args: string[], env?: NodeJS.ProcessEnv) {
  const needsSource = args.some((arg) => ['topology', 'dashboard', '--app'].includes(arg));
  if (needsSource) return spawnApp('lib/operations/cli/warren.ts', { args, env });
  return spawnApp(inject('bundledCommand'), { args, env, isCompiled: true });
}

/** Runs the `warren` command to its end. */
export async function warren(args: string[], options: { env?: NodeJS.ProcessEnv; input?: string } = {}) {
  const running = await startWarren(args, options.env);
  running.child.stdin.end(options.input);
  const { code } = await running.exited;
  const { stdout, stderr } = running;
  return { code, stdout, stderr, json: (): any => JSON.parse(stdout) };
}

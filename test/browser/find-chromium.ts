import { existsSync } from 'node:fs';
import type { TestProject } from 'vitest/node';
import { findProgram, runProgram } from '../../scripts/broker/programs.js';

declare module 'vitest' {
  interface ProvidedContext {
    chromium: string;
  }
}

/** The headless shell comes first, since a whole browser builds its own window and address bar for each page. */
const NAMES = [
  'chromium-headless-shell',
  'chromium',
  'chromium-browser',
  'google-chrome',
  'google-chrome-stable',
];
const onPath = () => NAMES.map((name) => findProgram(name)).find(Boolean);

/** Installs Debian's Chromium if this is root on a system with apt-get, as in a CI container. */
async function install() {
  if (process.getuid?.() !== 0 || !findProgram('apt-get')) return undefined;
  console.error('Installing Chromium with apt-get');
  const options = { env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' }, timeoutMs: 600_000 };
  await runProgram('apt-get', ['update'], options);
  await runProgram(
    'apt-get',
    ['install', '-y', '--no-install-recommends', 'chromium-headless-shell', 'fonts-dejavu-core'],
    options,
  );
  return onPath();
}

export default async function setup(project: TestProject) {
  const chromium = process.env.WARREN_CHROMIUM || (onPath() ?? (await install()));
  if (!chromium || !existsSync(chromium))
    throw new Error(
      'The browser tests need Chromium or Chrome. Put it on PATH, or set WARREN_CHROMIUM to its file.',
    );
  project.provide('chromium', chromium);
}

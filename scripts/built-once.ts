import { existsSync, statSync } from 'node:fs';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

/** A draft that is older has been abandoned, even if another program has got its process id since. */
const DRAFT_LIFE_MS = 300_000;

const builds = new Map<string, Promise<string>>();

/**
 * Gives `folder`, which `build` fills if it is not there yet. The folder's name must change with all that goes into it.
 * The build gets that name only when it is complete, so an interrupted one is never taken for the result.
 */
export function builtOnce(folder: string, build: (draft: string) => Promise<unknown>): Promise<string> {
  if (!builds.has(folder)) builds.set(folder, findOrBuild(folder, build));
  return builds.get(folder)!;
}

async function findOrBuild(folder: string, build: (draft: string) => Promise<unknown>): Promise<string> {
  await mkdir(dirname(folder), { recursive: true });
  while (!existsSync(folder) && (await isBeingBuilt(folder))) await sleep(100);
  if (existsSync(folder)) return folder;

  const draft = `${folder}-draft-${process.pid}`;
  await rm(draft, { recursive: true, force: true });
  await mkdir(draft);
  try {
    await build(draft);
    await rename(draft, folder).catch((error: unknown) => {
      const anotherProcessWasFirst = existsSync(folder);
      if (!anotherProcessWasFirst) throw error;
    });
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
  return folder;
}

async function isBeingBuilt(folder: string): Promise<boolean> {
  const [parent, prefix] = [dirname(folder), `${basename(folder)}-draft-`];
  return (await readdir(parent)).some((name) => {
    if (!name.startsWith(prefix)) return false;
    const changedAt = statSync(join(parent, name), { throwIfNoEntry: false })?.mtimeMs ?? 0;
    return Date.now() - changedAt < DRAFT_LIFE_MS && isRunning(Number(name.slice(prefix.length)));
  });
}

function isRunning(pid: number): boolean {
  try {
    // The signal 0 is not delivered. It only asks whether the process exists.
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

import 'reflect-metadata';
import { join } from 'node:path';
import { type INestApplicationContext, Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { RabbitModule, type RabbitModuleOptions, RabbitMonitor } from 'nestjs-warren';
import { type AppEntry, journalWriter, now } from './journal.js';
import type { AppCommand, AppSettings } from './settings.js';

export const settings = JSON.parse(process.argv[2]!) as AppSettings;
export const writeToJournal = journalWriter<object>(join(settings.folder, `${settings.name}.jsonl`));
const record: (entry: AppEntry) => void = writeToJournal;

/** Handles what the rig sends, without keeping the process alive. */
export function onCommand<Command>(handle: (command: Command) => void): void {
  process.on('message', (command) => handle(command as Command));
  process.channel?.unref();
}

/** Makes this process report its memory, and end when the run ends. */
export function tetherToRig(): void {
  process.on('disconnect', () => process.exit(1));
  process.channel?.unref();
  setInterval(() => record({ is: 'memory', rss: process.memoryUsage.rss() }), 200).unref();
}

/** Boots the Nest app of this process. The app reports to its journal, and ends with the run. */
export async function bootApp(
  { imports = [], providers = [] }: ModuleMetadata,
  options: RabbitModuleOptions = {},
): Promise<INestApplicationContext> {
  tetherToRig();

  const rabbit = RabbitModule.forRoot({
    serviceName: settings.name,
    url: settings.urls,
    // Low enough that a fault of some seconds reaches these limits.
    heartbeatSeconds: 2,
    publisher: { maxBuffered: 5000 },
    ...options,
  });
  // A provider's constructor runs before the consumers start, so it misses no notice.
  const noticeRecorder = { provide: 'notices', inject: [RabbitMonitor], useFactory: recordNotices };
  @Module({ imports: [rabbit, ...imports], providers: [noticeRecorder, ...providers] })
  class ChaosApp {}

  const app = await NestFactory.createApplicationContext(ChaosApp);
  app.enableShutdownHooks();
  onCommand<AppCommand>(({ to }) => {
    if (to === 'weigh') weigh();
    else if (to === 'close') void app.close();
  });
  return app;
}

function recordNotices(monitor: RabbitMonitor): object {
  return monitor.notices$.subscribe((notice) => {
    if (notice.type === 'republished' || notice.type === 'poisoned') return;
    record({ is: 'notice', at: now(), type: notice.type, role: 'role' in notice ? notice.role : undefined });
  });
}

function weigh(): void {
  // The second collection frees the buffers that the first one found.
  gc!();
  gc!();
  const { heapUsed, external, rss } = process.memoryUsage();
  record({ is: 'retained', bytes: heapUsed + external, rss });
}

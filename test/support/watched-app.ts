import type { Provider } from '@nestjs/common';
import {
  Consumers,
  Publisher,
  RabbitAdmin,
  type RabbitError,
  type RabbitModuleOptions,
  RabbitMonitor,
  type RabbitNotice,
  RpcClient,
} from 'nestjs-warren';
import { bootApp } from './boot-app.js';
import { startProxy } from './faults.js';
import type { TestClock } from './test-clock.js';
import { until } from './until.js';
import { Wiretap } from './wiretap.js';

type Options = Partial<RabbitModuleOptions> & { clock?: TestClock };

/** `bootApp`, with the module's services at hand and the notices since boot on record. */
export async function watchedApp({ clock, ...options }: Options = {}, providers: Provider[] = []) {
  const app = await bootApp({ options, providers, clock });
  const monitor = app.get(RabbitMonitor);
  const notices: RabbitNotice[] = [];
  monitor.notices$.subscribe((notice) => notices.push(notice));
  const health = () => monitor.health().rabbitmq;
  return {
    app,
    monitor,
    notices,
    health,
    publisher: app.get(Publisher),
    rpc: app.get(RpcClient),
    consumers: app.get(Consumers),
    admin: app.get(RabbitAdmin),
    whenUp: () => until(() => health().status === 'up'),
    seen: <Type extends RabbitNotice['type']>(type: Type) =>
      notices.filter((notice): notice is Extract<RabbitNotice, { type: Type }> => notice.type === type),
  };
}

/** `watchedApp` behind a proxy of its own. */
export async function proxiedApp(options: Options = {}, providers: Provider[] = []) {
  const proxy = await startProxy();
  const wire = new Wiretap(proxy);
  const watched = await watchedApp({ url: proxy.url, ...options }, providers);
  /** Cuts both connections, and waits until all is back. */
  const reconnect = async () => {
    const before = watched.seen('recovered').length;
    proxy.cut();
    await until(() => watched.seen('recovered').length >= before + 2);
    await watched.whenUp();
  };
  return { ...watched, proxy, wire, reconnect };
}

/** The error that `work` ends with, or `undefined` when it succeeds. */
export function errorOf(work: PromiseLike<unknown>): Promise<RabbitError | undefined> {
  return Promise.resolve(work).then(
    () => undefined,
    (error: RabbitError) => error,
  );
}

import { RabbitMonitor } from 'nestjs-warren';
import { bootApp, type TestApp } from './boot-app.js';
import { startProxy } from './faults.js';
import { until } from './until.js';

/** `bootApp` behind a proxy. `outage(during)` takes the broker away, and resolves once the app has recovered. */
export async function bootWithOutages(setup: Parameters<typeof bootApp>[0] = {}) {
  const proxy = await startProxy(setup.options?.url as string | undefined);
  const options = { recovery: { initialMs: 20, maxMs: 100 }, ...setup.options, url: proxy.url };
  const app: TestApp = await bootApp({ ...setup, options });
  const monitor = app.get(RabbitMonitor);

  async function outage(during?: () => unknown) {
    const recovered = new Set<string>();
    const watch = monitor.notices$.subscribe((notice) => {
      if (notice.type === 'recovered') recovered.add(notice.role);
    });
    proxy.refuse();
    await until(() => Object.values(monitor.health().rabbitmq.connections).every((is) => is === 'down'));
    await during?.();
    await proxy.resume();
    await until(() => recovered.size === 2 && monitor.health().rabbitmq.status === 'up');
    watch.unsubscribe();
  }
  return { app, proxy, outage };
}

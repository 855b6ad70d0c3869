import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  Module,
  ValidationPipe,
  VersioningType,
} from '@nestjs/common';
import { RouterModule } from '@nestjs/core';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { Consumers, getRabbitToken, RabbitModule } from 'nestjs-warren';
import { RabbitDashboardModule } from 'nestjs-warren/dashboard';
import { lastValueFrom, map, of, tap, timeout } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { bootDashboard, parkForApp, PLATFORMS, TestGuard } from '../../support/dashboard.js';
import { bootApp, bootModule, createVhost } from '../../support/index.js';
import { numbered } from '../../support/parking.js';

const SIGNED_IN = { authorization: 'Bearer letmein' };

describe.each(PLATFORMS)('on %s', (platform) => {
  test('the page is public under a prefix, a version and a global guard, and finds its files', async () => {
    const { url, api } = await bootDashboard({
      platform,
      prefix: 'v/internal',
      dashboard: { path: 'admin/queues' },
      prepare: (app) =>
        app
          .useGlobalGuards(new TestGuard())
          .enableVersioning({ type: VersioningType.URI, defaultVersion: '1' }),
    });

    for (const address of [url, `${url}/`]) {
      const page = await fetch(address);
      expect(page.headers.get('content-security-policy')).toContain("default-src 'none'; script-src 'self';");
      const links = [...(await page.text()).matchAll(/(?:src|href)="([^"]+)"/g)].map(
        ([, link]) => new URL(link!, address).href,
      );
      expect(links).toEqual([`${url}/icon.svg`, `${url}/app.css`, `${url}/app.js`]);
    }
    const script = await fetch(`${url}/app.js`);
    expect(script.headers.get('content-type')).toContain('text/javascript');
    expect(
      (await fetch(`${url}/app.js`, { headers: { 'if-none-match': script.headers.get('etag')! } })).status,
    ).toBe(304);
    expect(await (await fetch(`${url}/licenses.txt`)).text()).toMatch(/preact \d[^]*MIT[^]*uplot \d[^]*MIT/);
    expect((await fetch(`${url}/read.cjs`)).status).toBe(404);
    expect((await api.get('status')).status).toBe(403);
    expect((await api.get('status', {}, SIGNED_IN)).last.title).toBe('shop');
  });

  test('guards cover every route, and inject from the imports', async () => {
    @Module({ providers: [TestGuard], exports: [TestGuard] })
    class AuthModule {}
    @Injectable()
    class AdminGuard {
      constructor(@Inject(TestGuard) private readonly inner: TestGuard) {}
      canActivate(context: ExecutionContext) {
        return this.inner.canActivate(context);
      }
    }
    const { api, logs } = await bootDashboard({
      platform,
      dashboard: { guards: [AdminGuard], imports: [AuthModule] },
    });

    for (const name of [
      'status',
      'causes',
      'messages',
      'export',
      'sagas',
      'saga',
      'outbox-rows',
      'outbox-row',
    ])
      expect((await api.get(name, { queue: 'jobs' })).status).toBe(403);
    for (const name of [
      'replay',
      'delete',
      'edit',
      'pause',
      'resume',
      'stop',
      'outbox-discard',
      'saga-abort',
    ])
      expect((await api.post(name, { queue: 'jobs' })).status).toBe(403);
    expect((await api.post('pause', { queue: 'jobs' }, SIGNED_IN)).status).toBe(200);
    expect(logs.matching(`Done: ada at 127.0.0.1 asked to pause "jobs" for every instance`)).toHaveLength(1);
  });

  test('a write is refused from another origin and without its header, even with open CORS', async () => {
    const { url, api, logs } = await bootDashboard({
      platform,
      prepare: (app) => app.enableCors({ origin: true, credentials: true }),
    });
    const pause = (headers: Record<string, string>) => api.post('pause', { queue: 'jobs' }, headers);
    const state = async () => (await api.get('status')).last.connections[0].consumers[0].state;

    const foreign = await pause({ origin: 'http://other.test', 'x-forwarded-host': 'other.test' });
    expect(foreign.last.code).toBe('CROSS_ORIGIN');
    expect(foreign.headers.get('access-control-allow-origin')).toBeNull();
    expect((await pause({ origin: 'null' })).last.code).toBe('CROSS_ORIGIN');
    expect((await pause({ 'sec-fetch-site': 'same-site' })).last.code).toBe('CROSS_ORIGIN');
    expect((await fetch(`${url}/api/pause`, { method: 'POST', body: '{"queue":"jobs"}' })).status).toBe(403);
    expect((await fetch(`${url}/api/causes?queue=jobs`)).status).toBe(403);
    expect((await api.get('pause', { queue: 'jobs' })).status).toBe(405);
    expect(await state()).toBe('consuming');
    expect(logs.matching('Refused "pause"')).toHaveLength(4);

    await pause({ origin: new URL(url).origin });
    expect(await state()).toBe('paused');
    await api.post('resume', { queue: 'jobs' }, { 'content-type': 'application/json' });
    expect(await state()).toBe('consuming');
  });

  test.each([
    ['RouterModule', undefined, ['/ops/warren']],
    ['RouterModule and a global prefix', [], ['/v/ops/warren']],
    ['a prefix that excludes only the page', ['ops/warren'], ['/ops/warren']],
    [
      'a prefix that excludes what is below the page',
      ['ops/warren/{*rest}'],
      ['/ops/warren', '/v/ops/warren'],
    ],
  ])('under %s, the page finds its files and its API', async (_, exclude, paths) => {
    const { app } = await bootDashboard({
      platform,
      queues: [],
      imports: [RouterModule.register([{ path: 'ops', module: RabbitDashboardModule }])],
      prepare: (app) => {
        app.enableVersioning({ type: VersioningType.HEADER, header: 'version', defaultVersion: '1' });
        if (exclude) app.setGlobalPrefix('v', { exclude });
      },
    });

    for (const path of paths.flatMap((path) => [path, `${path}/`])) {
      const address = (await app.getUrl()) + path;
      const script = new URL(/src="([^"]+)"/.exec(await (await fetch(address)).text())![1]!, address);
      expect((await fetch(script)).headers.get('content-type')).toContain('javascript');
      expect(await (await fetch(new URL('api/status', script))).json()).toMatchObject({ title: 'shop' });
    }
  });

  test("neither Swagger nor the app's interceptors and filters see the dashboard", async () => {
    const seen: string[] = [];
    const intercept = async (_: ExecutionContext, next: CallHandler) => {
      seen.push('interceptor');
      return of({ data: await lastValueFrom(next.handle()) });
    };
    const { app, api, logs } = await bootDashboard({
      platform,
      prepare: (app) =>
        app.useGlobalInterceptors({ intercept }).useGlobalFilters({ catch: () => seen.push('filter') }),
    });

    expect((await api.post('pause', { queue: 'jobs', reason: 'first' })).last).toEqual({});
    expect((await api.post('pause', { queue: 'jobs', reason: 'second' })).last).toMatchObject({
      earlier: { reason: 'first' },
    });
    expect((await api.get('status')).last.connections[0].consumers[0].state).toBe('paused');
    expect((await api.get('causes', { queue: 'other' })).status).toBe(404);

    expect(SwaggerModule.createDocument(app, new DocumentBuilder().build()).paths).toEqual({});
    expect([...seen, ...logs.lines('error')]).toEqual([]);
    expect(logs.matching('Global interceptors do not run for it')).toHaveLength(1);
  });

  test('global interceptors and pipes spoil neither a reply nor a slow replay, and a large edit fits', async () => {
    const intercept = (context: ExecutionContext, next: CallHandler) =>
      next.handle().pipe(
        timeout(500),
        tap(() => context.switchToHttp().getResponse().header('x-timed', 'yes')),
        map((data) => ({ data })),
      );
    await parkForApp(numbered(4));
    const { api, handled, logs } = await bootDashboard({
      platform,
      prepare: (app) =>
        app.useGlobalInterceptors({ intercept }).useGlobalPipes(new ValidationPipe({ whitelist: true })),
    });

    expect((await api.get('status')).last.connections[0].status.value.queues).toMatchObject([
      { name: 'jobs', parked: 4 },
    ]);
    expect(
      (
        await api.post('replay', {
          queue: 'jobs',
          fingerprints: (await api.shown('jobs')).slice(0, 3),
          ratePerSecond: 2,
        })
      ).last.result.count,
    ).toBe(3);
    const [{ fingerprint }] = (await api.get('messages', { queue: 'jobs' })).last.result.messages;
    const large = { text: 'é'.repeat(120_000) };
    await api.post('edit', { queue: 'jobs', fingerprint, body: JSON.stringify(large) });

    await expect.poll(() => handled[3]).toEqual(large);
    expect(logs.lines('error')).toEqual([]);
  });
});

test('it is read-only by default', async () => {
  await parkForApp(['a']);
  const { api } = await bootDashboard({ dashboard: { readOnly: undefined } });

  for (const name of [
    'replay',
    'delete',
    'edit',
    'pause',
    'resume',
    'stop',
    'outbox-retry',
    'outbox-discard',
    'outbox-cancel',
    'saga-abort',
  ])
    expect((await api.post(name, { queue: 'jobs', count: 1 })).last.code).toBe('READ_ONLY');
  expect((await api.get('causes', { queue: 'jobs' })).last.result.count).toBe(1);
});

test('it serves every connection of the app', async () => {
  const other = RabbitModule.forRoot({ connection: 'billing', url: (await createVhost()).url });
  const { app, api } = await bootDashboard({ imports: [other] });
  await app.get<Consumers>(getRabbitToken(Consumers, 'billing')).subscribe('invoices', () => {});

  await api.post('pause', { connection: 'billing', queue: 'invoices' });

  expect((await api.get('status')).last.connections).toMatchObject([
    { name: 'default', consumers: [{ queue: 'jobs', state: 'consuming' }] },
    { name: 'billing', consumers: [{ queue: 'invoices', state: 'paused' }] },
  ]);
  expect((await api.get('causes', { connection: 'nowhere', queue: 'jobs' })).status).toBe(404);
});

test.each([
  [{}, 'guards is missing'],
  [undefined, 'guards is missing'],
  [{ guards: [] }, 'guards must be a list of Nest guards that is not empty'],
  [{ guards: [undefined] }, 'guards must be a list'],
  [{ guards: 'none', path: '/' }, 'path must be a path'],
  [{ guards: 'none', readonly: false }, 'did you mean readOnly?'],
])('boot fails with the options %j', async (options, problem) => {
  await expect(bootApp({ imports: [RabbitDashboardModule.forRoot(options as never)] })).rejects.toMatchObject(
    {
      code: 'CONFIG',
      message: expect.stringContaining(problem),
    },
  );
});

test('boot fails without RabbitModule, and without forRoot', async () => {
  await expect(bootModule({ imports: [RabbitDashboardModule.forRoot({ guards: 'none' })] })).rejects.toThrow(
    'import RabbitModule.forRoot',
  );
  await expect(bootApp({ imports: [RabbitDashboardModule] })).rejects.toThrow('with forRoot');
});

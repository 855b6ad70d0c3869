import type { IncomingMessage, ServerResponse } from 'node:http';
import { posix } from 'node:path';
import { type MiddlewareConsumer, RequestMethod } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { isPageFile, sendPageFile } from './http.js';

type Request = IncomingMessage & { readonly originalUrl?: string };

const lastSegment = ({ originalUrl, url }: Request): string =>
  (originalUrl ?? url)?.split('?', 1)[0]?.split('/').at(-1) ?? '';

/**
 * Middleware serves the static files, since a global guard would refuse them before the page could ask for a token.
 * `folder` is the page's path without the global prefix, as in `/admin/warren`.
 */
export function servePage(consumer: MiddlewareConsumer, config: ApplicationConfig, folder: string): void {
  const { exclude = [] } = config.getGlobalPrefixOptions();
  const servedAt = (path: string): string =>
    exclude.some(({ pathRegex }) => pathRegex.test(path))
      ? path
      : posix.join('/', config.getGlobalPrefix(), path);
  const mount = (
    path: string,
    serve: (request: Request, response: ServerResponse, next: () => void) => void,
  ): void => void consumer.apply(serve).forRoutes({ path, method: RequestMethod.GET });

  // The prefix's exclusions may cover the page and not its files, or the reverse, so the links say where the files are.
  const files = `${folder}/:file`;
  for (const path of [folder, `${folder}/`])
    mount(path, (request, response, next) => {
      const name = lastSegment(request);
      if (name !== '' && name !== posix.basename(folder)) return next();
      const from = name === '' ? servedAt(path) : posix.dirname(servedAt(path));
      const way = posix.relative(from, posix.dirname(servedAt(files)));
      void sendPageFile(request, response, '', way && `${way}/`);
    });
  mount(files, (request, response, next) => {
    const name = lastSegment(request);
    if (isPageFile(name)) void sendPageFile(request, response, name);
    else next();
  });
}

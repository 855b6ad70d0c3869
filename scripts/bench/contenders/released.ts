// The last release of nestjs-warren, to show whether the working tree has become slower.
import 'reflect-metadata';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type * as Warren from 'nestjs-warren';
import { type Contender, RELEASED_FOLDER_VARIABLE } from '../contender.js';
import { contenderOn } from './warren-app.js';

const entry = pathToFileURL(join(process.env[RELEASED_FOLDER_VARIABLE] ?? '', 'dist/esm/index.js'));

export const contender: Contender = contenderOn((await import(entry.href)) as typeof Warren);

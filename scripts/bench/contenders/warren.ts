import 'reflect-metadata';
import * as warren from 'nestjs-warren';
import type { Contender } from '../contender.js';
import { contenderOn } from './warren-app.js';

export const contender: Contender = contenderOn(warren);

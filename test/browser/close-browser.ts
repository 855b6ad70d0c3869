import { afterAll } from 'vitest';
import { closeBrowser } from './browser.js';

// A setup file runs for each test file, whereas a worker loads `browser.ts` once.
afterAll(closeBrowser);

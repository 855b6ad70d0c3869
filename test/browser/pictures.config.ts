import browser from './vitest.config.js';

export default { ...browser, test: { ...browser.test, include: ['test/browser/pictures.ts'] } };

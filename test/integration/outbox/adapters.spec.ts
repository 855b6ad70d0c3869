import { describe } from 'vitest';
import { adapterContract } from './adapter-contract.js';
import { libraries } from './libraries.js';

describe.each(Object.entries(libraries))('%s', (name, open) => adapterContract(open, name !== 'PGlite'));

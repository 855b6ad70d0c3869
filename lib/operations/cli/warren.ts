#!/usr/bin/env node
import 'reflect-metadata';
import { runProgram } from './program.js';
import { flushed } from './terminal.js';

const code = await runProgram(process.argv);
await flushed();
// An app's module may have started timers as it loaded.
process.exit(code);

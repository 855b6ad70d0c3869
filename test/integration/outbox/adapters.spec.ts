import { describe } from 'vitest';
import { adapterContract } from './adapter-contract.js';
import { contextContract } from './context-contract.js';
import { serverContract, transactionContract } from './hostile-contract.js';
import { useLibrary } from './library-rig.js';
import { adaptersUnderTest, openEmbedded, openKnex } from './libraries.js';

describe.each(adaptersUnderTest)('%s', (_, open) => {
  const rig = useLibrary(open);
  adapterContract(rig);
  transactionContract(rig, { seesStatements: true });
  serverContract(rig, { closesConnections: true });
  contextContract(rig);
});

describe('PGlite', () => {
  const rig = useLibrary(openEmbedded);
  adapterContract(rig);
  transactionContract(rig, { seesStatements: true });
  contextContract(rig, { hasPool: false });
});

describe("the guide's Database for Knex", () => {
  const rig = useLibrary(openKnex);
  adapterContract(rig);
  transactionContract(rig, { seesStatements: false });
  serverContract(rig, { closesConnections: false });
});

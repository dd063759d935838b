// Makes component.wasm of mullion.entry.js in the working folder. `mullion build` runs this, as the tool's own
// command cannot take the interface as text, and finds no file when it is given a path.

import { readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const [program, wit, worldName] = process.argv.slice(2);
const { componentize } = await import(new URL('componentize.js', pathToFileURL(program)).href);

try {
  const { component } = await componentize({
    sourcePath: resolve('mullion.entry.js'),
    witWorld: readFileSync(wit, 'utf8'),
    worldName,
    disableFeatures: ['stdio', 'random', 'clocks', 'http', 'fetch-event'],
  });
  writeFileSync('component.wasm', component);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
}

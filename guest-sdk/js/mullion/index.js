// Write Mullion operators in JavaScript. index.d.ts documents all that is exported here.

export { Late, Reject, SettingError } from './errors.js';
export { count, log, utcOffset } from './host.js';
export { aggregate, migration, process, transform, windowRule } from './operators.js';
export { floor } from './times.js';
export { t } from './types.js';

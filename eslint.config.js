import js from '@eslint/js';
import globals from 'globals';

const DASHBOARD = ['host/daemon/src/dashboard/**'];
// What runs in a component has neither Node's globals nor a browser's.
const IN_COMPONENTS = ['guest-sdk/js/mullion/**', 'templates/**'];

export default [
  { ignores: ['target/'] },
  js.configs.recommended,
  { rules: { eqeqeq: 'error', 'no-var': 'error', 'prefer-const': 'error' } },
  { files: DASHBOARD, languageOptions: { globals: globals.browser } },
  { files: IN_COMPONENTS, languageOptions: { globals: globals['shared-node-browser'] } },
  { ignores: [...DASHBOARD, ...IN_COMPONENTS], languageOptions: { globals: globals.nodeBuiltin } },
];

// The four kinds of operator. Each function makes a class to extend, which holds the declaration.

/**
 * @import { Schema } from './types.js'
 * @typedef {{ version: number, state: Schema, forth(old: any): any, back?(state: any): any }} Migration
 * @typedef {object} Declaration
 * @property {Schema} [settings]
 * @property {Schema} [input]
 * @property {Schema} [output]
 * @property {Schema} [state]
 * @property {string} [stateName]
 * @property {number} [stateVersion]
 * @property {Migration[]} [migrations]
 * @property {boolean} [replacesColumns]
 * @property {boolean} [oneToMany]
 * @property {'plain' | 'merging' | 'sliced'} [kind]
 * @property {number} [keepsFor]
 * @property {boolean} [ordered]
 * @property {boolean} [keepsColumns]
 * @typedef {{ new (): any, world: string, methods: string[], declaration: Declaration }} Operator
 */

/** @param {string} world @param {string[]} methods Those that a subclass must have. */
function kind(world, methods) {
  return (/** @type {Declaration} */ declaration) =>
    class {
      static world = world;
      static methods = methods;
      static declaration = declaration;
    };
}

export const transform = kind('transform', ['apply']);
export const windowRule = kind('window', ['windows']);
export const aggregate = kind('aggregate', ['add', 'merge', 'finish']);
export const process = kind('process', ['onRow']);

/** It exists for its type, which ties the conversions to the old state. @param {Migration} declared */
export function migration(declared) {
  return declared;
}

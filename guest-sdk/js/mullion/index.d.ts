/**
 * Write Mullion operators in JavaScript.
 *
 * An operator is the default export of `app.js`: a class that extends `transform({…})`, `windowRule({…})`,
 * `aggregate({…})` or `process({…})`. The host runs many instances and may replace one between any two calls, so an
 * operator may cache but must not remember.
 */

/** The type of a column, a setting or a part of the state. */
export interface Type<T> {
  /** It may be `null`. A null in any other input column makes the row a dead letter. */
  optional(): Type<T | null>;
  /** Its value as a setting that is left out, or in the empty state. */
  default(value: T): Type<T>;
  /** A setting's summary. */
  about(summary: string): Type<T>;
  /** The name of its column, where that is not the field's. `{field}` is the setting `field`. */
  named(column: string): Type<T>;
}

export type Schema = Record<string, Type<any>>;

/** The object that a schema describes. */
export type Row<S extends Schema> = {
  -readonly [Name in keyof S]: S[Name] extends Type<infer T> ? T : never;
};

/** Sorted by name, and kept in the host. A value is a copy, so after changing one, set it again. */
export interface StateMap<Name, Value> extends Iterable<[Name, Value]> {
  readonly size: number;
  get(name: Name): Value | undefined;
  has(name: Name): boolean;
  set(name: Name, value: Value): void;
  delete(name: Name): void;
  clear(): void;
  /** The entries from `start` up to `end`. One that has come may be changed or deleted meanwhile. */
  range(range?: { start?: Name; end?: Name; backwards?: boolean }): Iterable<[Name, Value]>;
}

export const t: {
  /** A whole number within ±2^53. A larger one in the input makes its row a dead letter. */
  int: Type<number>;
  /** An int in its whole range. */
  bigint: Type<bigint>;
  float: Type<number>;
  bool: Type<boolean>;
  string: Type<string>;
  bytes: Type<Uint8Array>;
  /** Milliseconds since the epoch. */
  timestamp: Type<number>;
  /** Such as "2024-01-31". */
  date: Type<string>;
  /** A field of an input row that gets the row's event time, whichever column that came from. */
  eventTime: Type<number>;

  // The rest cannot be columns.

  /** Milliseconds. A pipeline file writes it as "10m". */
  duration: Type<number>;
  /** The name of an IANA time zone. */
  zone: Type<string>;
  oneOf<const Choice extends string>(...choices: Choice[]): Type<Choice>;
  list<T>(item: Type<T>): Type<T[]>;
  set<T>(item: Type<T>): Type<Set<T>>;
  map<K, V>(key: Type<K>, value: Type<V>): Type<Map<K, V>>;
  struct<S extends Schema>(fields: S): Type<Row<S>>;
  /** One field of a process operator's state, for what grows: a row pays only for the entries that it touches. */
  stateMap<Name extends string | number | bigint, V>(
    name: Type<Name>,
    value: Type<V>,
  ): Type<StateMap<Name, V>>;
};

/** Makes the row at hand a dead letter with this reason. Unlike other exceptions, it is no fault. */
export class Reject extends Error {}
/** Sends the row at hand of a process operator to the step's late records. */
export class Late extends Error {}
/** Refuses a setting, whose line the host then shows. Throw it from the operator's constructor. */
export class SettingError extends Error {
  constructor(setting: string, reason: string);
  readonly setting: string;
}

/** Writes to the host's log, as `console` does. The host cuts long messages and drops floods. */
export function log(level: 'error' | 'warn' | 'info' | 'debug', message: unknown): void;
/** Adds to one of the operator's counters. A call that the host repeats counts nothing. */
export function count(name: string, amount?: number): void;
/** The start of the span that holds `time`, where spans of `size` start `offset` after the epoch. */
export function floor(time: number, size: number, offset?: number): number;
/** The milliseconds by which a zone's clocks are ahead of UTC at a time. One before 1970 is rejected. */
export function utcOffset(zone: string, time: number): number;

/** A half-open span of time. */
export interface Window {
  start: number;
  end: number;
  /** This identifies the window in place of its bounds. */
  label?: string;
  /** It fires at its end, but takes records as if it ended at this time. See `keepsFor`. */
  keepUntil?: number;
}

/** The window and key whose aggregate is being finished. */
export interface Group extends Window {
  readonly key: Record<string, unknown>;
}

export type Clock = 'event' | 'processing';

/** The row or timer that a process operator is handling. */
export interface Context<Out> {
  /** Its time, which the rows that it emits keep. */
  readonly time: number;
  /** The clock of `time`, which for a row is event time. */
  readonly clock: Clock;
  /** How far event time has come. */
  readonly watermark: number;
  /** The host's clock. */
  readonly now: number;
  /** Whether a finite input is over. An operator that always sets a next timer must stop then. */
  readonly inputEnded: boolean;
  readonly key: Record<string, unknown>;
  emit(row: Out): void;
  /** Asks for `onTimer` at this time. Setting a timer twice sets it once. */
  setTimer(time: number, clock?: Clock): void;
  cancelTimer(time: number, clock?: Clock): void;
}

/** A migration sees a state map as a plain `Map`. */
type Plain<S extends Schema> = {
  [Name in keyof Row<S>]: Row<S>[Name] extends StateMap<infer K, infer V> ? Map<K, V> : Row<S>[Name];
};

export interface Migration<Old extends Schema = any> {
  version: number;
  /** The older version's state, declared again. */
  state: Old;
  forth(old: Plain<Old>): object;
  /** Without it there is no rollback. */
  back?(state: any): Plain<Old>;
}

/** How to take over the state of an older version. */
export function migration<Old extends Schema>(migration: Migration<Old>): Migration;

interface Declaration<Settings, In, Out> {
  settings?: Settings;
  /** The columns that it reads. */
  input?: In;
  /** The columns that it writes. */
  output?: Out;
}

interface Stateful<State> {
  /** The fields of `this.state`, which the host stores. */
  state: State;
  /** By default the operator's name. A setting that changes what the state means belongs in it: `{field}`. */
  stateName?: string;
  stateVersion?: number;
  migrations?: Migration[];
}

declare abstract class Operator<Settings, In, Out> {
  readonly settings: Settings;
  /** Carries the rows' types, and has no value. */
  protected readonly rows?: [In, Out];
}

/** Turns each row into none, one or many. */
declare abstract class Transform<Settings, In, Out> extends Operator<Settings, In, Out> {
  /** The row's new columns, or nothing to drop it. One that writes no columns says whether to keep it. */
  abstract apply(row: In): Out | Iterable<Out> | boolean | null | undefined;
}

/** Decides which windows a row belongs to. */
declare abstract class WindowRule<Settings, In, Out> extends Operator<Settings, In, Out> {
  /** The row's windows, or its slice. A row with none is not late. */
  abstract windows(row: In): Iterable<Window>;
  /** The windows that hold a slice, in rising order of end. */
  windowsOfSlice?(slice: Window): Iterable<Window>;
  /** The columns that it adds to a window's row. */
  columns?(window: Window): Out;
}

/**
 * Folds the rows of one key and window into one row. The host may start from an empty accumulator at any time and
 * merge the parts later. So `merge` must be associative, with the empty accumulator as its identity.
 */
declare abstract class Aggregate<Settings, In, Out, State = any> extends Operator<Settings, In, Out> {
  /** The accumulator of the key and window at hand. */
  state: State;
  abstract add(row: In): void;
  /** Takes in another part of the window, which comes after this one. */
  abstract merge(other: State): void;
  abstract finish(window: Group): Out;
}

/** Handles one key's rows and timers. A key is forgotten while its state is empty and it has no timer. */
declare abstract class Process<Settings, In, Out, State = any> extends Operator<Settings, In, Out> {
  /** The state of the key at hand. */
  readonly state: State;
  /** `Reject` and `Late` take back the rows that it emitted, but no other change. */
  abstract onRow(row: In, context: Context<Out>): void;
  onTimer?(context: Context<Out>): void;
}

export type { Aggregate, Process, Transform, WindowRule };

type None = Record<never, never>;

export function transform<S extends Schema = None, In extends Schema = None, Out extends Schema = None>(
  declaration: Declaration<S, In, Out> & {
    /** An output row has only the written columns. Otherwise they follow those of the input row. */
    replacesColumns?: boolean;
    /** `apply` returns or yields any number of rows. */
    oneToMany?: boolean;
  },
): abstract new () => Transform<Row<S>, Row<In>, Row<Out>>;

export function windowRule<S extends Schema = None, In extends Schema = None, Out extends Schema = None>(
  declaration: Declaration<S, In, Out> & {
    /** Merging windows of one key become one where they touch. A sliced row has one slice of its windows. */
    kind?: 'plain' | 'merging' | 'sliced';
    /** The most by which a plain window's `keepUntil` may exceed its end. */
    keepsFor?: number;
  },
): abstract new () => WindowRule<Row<S>, Row<In>, Row<Out>>;

export function aggregate<
  State extends Schema,
  S extends Schema = None,
  In extends Schema = None,
  Out extends Schema = None,
>(
  declaration: Declaration<S, In, Out> & Stateful<State>,
): abstract new () => Aggregate<Row<S>, Row<In>, Row<Out>, Row<State>>;

export function process<
  State extends Schema,
  S extends Schema = None,
  In extends Schema = None,
  Out extends Schema = None,
>(
  declaration: Declaration<S, In, Out> &
    Stateful<State> & {
      /** The host holds rows until the watermark has passed, and hands them over in order of time. */
      ordered?: boolean;
      /** An output row has its input row's columns before the written ones, not only the key's. */
      keepsColumns?: boolean;
    },
): abstract new () => Process<Row<S>, Row<In>, Row<Out>, Row<State>>;

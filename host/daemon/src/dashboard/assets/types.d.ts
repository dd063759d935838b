// The parts of the admin API's answers that the page reads. /v1/openapi.json describes them in full.

export type Row = Record<string, unknown>;

export interface Status {
  name: string;
  diagnosis: { health: "flowing" | "waiting" | "degraded" | "blocked"; summary: string };
  pause_reason: string | null;
  started: string;
  time: string;
  records_processed: number;
  dead_letters: number;
  longest_standstill_seconds: number;
  sources: Source[];
  steps: Step[];
  sinks: { name: string; kind: string; input: string; rows: number; undelivered: number; trouble: string | null }[];
  checkpoint: { number: number; time: string; seconds: number; bytes: number; state_bytes: number } | null;
  checkpoint_overdue_seconds: number;
  member?: string;
  members?: Member[];
  unowned_tasks?: string[];
}

export interface Source {
  name: string;
  kind: string;
  reads: string;
  records: number;
  ended: boolean;
  no_event_time: boolean;
  watermark: string | null;
  watermark_still_seconds: number;
  held_by: string | null;
  partitions: { name: string; watermark: string | null; idle: boolean }[];
  backlog: { bytes?: { read: number; total: number }; messages?: number } | null;
  dead_letters: number;
  gaps: number;
  gap_offsets: number;
  trouble: string | null;
}

export interface Member {
  id: string;
  admin: string | null;
  last_heard: string;
  silent: boolean;
  tasks: { name: string; phase: "restoring" | "running" | "stopping" }[];
}

export interface Step {
  name: string;
  inputs: string[];
  key: string[] | null;
  final_until: string | null;
  next_close: string | null;
  rows_out: number;
  late: number;
  dead_letters: number;
  accumulators: number;
  unwritten_bytes: number;
  unmigrated: number;
  set_aside: number;
  set_aside_reason: string | null;
  operators: Operator[];
  revision: string;
}

export interface Version {
  operator: string;
  version: string;
  sha256: string;
  settings: SettingChange[];
}

export interface SettingChange {
  name: string;
  from: string | null;
  to: string | null;
}

/** An entry, as `STEP.NAME`, and the revision of its step that the page showed. */
export interface Seen {
  target: string;
  revision: string;
}

export interface OpenWindows {
  time: string;
  live: Row[];
  shadow: Row[] | null;
  member?: string;
  task?: string;
}

export interface Operator {
  name: string;
  kind: string;
  state: { name: string; version: number } | null;
  rows: number;
  guest_seconds: number;
  counters: Record<string, number>;
  history: (Version & { time: string; cause: string })[];
  previous: Version | null;
  refusal: string | null;
  shadow: Shadow | null;
}

export interface Shadow extends Version {
  since: string;
  equal: number;
  different: number;
  only_live: number;
  only_shadow: number;
  samples: { live: Row | null; shadow: Row | null }[];
  dropped: string | null;
}

export interface SwapReport extends Version {
  target: string;
  effect: "live" | "checked" | "shadowing" | "shadow-dropped";
  state: "taken-over" | "migrated" | "reset";
  added_columns: string[];
  warnings: string[];
  pause_seconds: number;
}

export interface ChangePlan {
  changes: PlannedChange[];
  warnings: string[];
  digest: string;
  pause_seconds: number | null;
}

export interface PlannedChange {
  kind: "source" | "step" | "operator" | "sink";
  name: string;
  action: "add" | "change" | "remove";
  settings: string[];
  state: "kept" | "migrated" | "starts-empty" | "dropped" | "needs-recompute" | null;
  reason: string | null;
  undelivered_rows: number | null;
  needs: { drop_step: string } | { drop_sink: string } | null;
}

export interface Sample {
  millis: number;
  records_per_second: number;
  rows_per_second: number;
  backlog: number | null;
  backlog_unit: "messages" | "bytes" | null;
  lag_seconds: number | null;
  latency_seconds: number | null;
}

export interface Rates {
  sources: Record<string, number>;
  steps: Record<string, { rows_in: number; rows_out: number }>;
  sinks: Record<string, number>;
}

-- The dates whose average changes by more than 1. For DuckDB, after `mullion run both.toml --output out`.
SELECT user_id, local.aggregation_date, fixed.avg_value AS utc_avg, local.avg_value AS local_avg
FROM 'out/daily.jsonl' AS fixed
JOIN 'out/local.jsonl' AS local USING (user_id)
WHERE fixed.window_start::DATE = local.aggregation_date AND abs(fixed.avg_value - local.avg_value) > 1
ORDER BY ALL;

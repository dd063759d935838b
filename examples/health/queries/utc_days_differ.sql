-- The days whose average in the user's own calendar is more than 1 from that of the fixed UTC day.
-- side-by-side.toml writes both tables.
SELECT user_id, data_type, aggregation_date, fixed.avg_value AS utc_avg, own.avg_value AS calendar_avg
FROM health_db.health_data_daily_agg AS own
JOIN health_db.health_data_daily_utc_agg AS fixed USING (user_id, data_type, aggregation_date)
WHERE abs(own.avg_value - fixed.avg_value) > 1
ORDER BY user_id, data_type, aggregation_date;

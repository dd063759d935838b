-- A user's last seven days, up to the latest that has a row.
SELECT aggregation_date, data_type, avg_value, min_value, max_value, sum_value, record_count
FROM health_db.health_data_daily_agg
WHERE user_id = 'user-kr-001'
QUALIFY aggregation_date > max(aggregation_date) OVER () - 7
ORDER BY aggregation_date DESC, data_type;

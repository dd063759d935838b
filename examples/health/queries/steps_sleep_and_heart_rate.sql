-- A user's steps, sleep and heart rate, joined by date.
WITH days AS (
    SELECT * FROM health_db.health_data_daily_agg WHERE user_id = 'user-kr-001'
)
SELECT aggregation_date, steps, sleep_hours, heart_rate
FROM (SELECT aggregation_date, sum_value AS steps FROM days WHERE data_type = 'steps')
FULL JOIN (SELECT aggregation_date, sum_value AS sleep_hours FROM days WHERE data_type = 'sleepAnalysis')
    USING (aggregation_date)
FULL JOIN (SELECT aggregation_date, avg_value AS heart_rate FROM days WHERE data_type = 'heartRate')
    USING (aggregation_date)
ORDER BY aggregation_date;

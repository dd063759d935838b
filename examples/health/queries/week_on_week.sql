-- How a user's daily average has changed since the week before. After a week with no row, there is no change.
SELECT data_type, year, week_of_year, daily_avg_of_avg,
    CASE WHEN lag(week_start_date) OVER weeks = week_start_date - 7
        THEN daily_avg_of_avg - lag(daily_avg_of_avg) OVER weeks
    END AS change
FROM health_db.health_data_weekly_agg
WHERE user_id = 'user-kr-001'
WINDOW weeks AS (PARTITION BY data_type ORDER BY week_start_date)
ORDER BY data_type, week_start_date;

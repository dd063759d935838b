"""The health tables by DuckDB's own GROUP BY, as JSON Lines with a column `step`.

reference.py samples SAMPLES ZONES    of samples as JSON Lines, with a table of users' zones
reference.py hourly-steps CSV OUT     of Fitbit's hourly steps, which it also writes to OUT as samples
"""

import sys

import duckdb

OF_SAMPLES = """
SELECT user_id, data_type, value, start_date, row_number() OVER () AS arrival,
    timezone(coalesce(sample.timezone, (SELECT timezone FROM read_csv($zones) AS zone
        WHERE zone.user_id = sample.user_id), 'UTC'), timezone('UTC', epoch_ms(start_date)))::DATE AS day
FROM read_json($samples, columns = {user_id: 'TEXT', data_type: 'TEXT', value: 'DOUBLE', start_date: 'BIGINT',
    timezone: 'TEXT'}) AS sample
"""
OF_HOURLY_STEPS = """
SELECT Id AS user_id, 'steps' AS data_type, StepTotal::DOUBLE AS value, 0 AS arrival,
    strptime(ActivityDay, '%m/%d/%Y')::DATE AS day, epoch_ms(day + ActivityHour::TIME) AS start_date
FROM read_csv($steps, all_varchar = true)
"""
STATISTICS = """count(*) AS count, sum(value) AS sum_value, min(value) AS min_value, max(value) AS max_value,
    avg(value) AS avg_value, stddev_pop(value) AS stddev_value"""
DAILY_AVERAGE = "sum(value / of_day) / count(DISTINCT day) AS daily_avg_of_avg"
STEPS = {
    "daily": """day AS aggregation_date, first(value ORDER BY start_date, arrival) AS first_value,
        last(value ORDER BY start_date, arrival) AS last_value""",
    "weekly": f"""date_trunc('week', day)::DATE AS week_start_date, date_trunc('week', day)::DATE + 6 AS week_end_date,
        isoyear(day) AS year, week(day) AS week_of_year, {DAILY_AVERAGE}""",
    "monthly": f"""date_trunc('month', day)::DATE AS month_start_date, last_day(day) AS month_end_date,
        year(day) AS year, month(day) AS month, day(last_day(day)) AS days_in_month, {DAILY_AVERAGE}""",
}

database = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
match sys.argv[1:]:
    case ["samples", samples, zones]:
        database.execute(f"CREATE TABLE samples AS {OF_SAMPLES}", {"samples": samples, "zones": zones})
    case ["hourly-steps", steps, out]:
        database.execute(f"CREATE TABLE samples AS {OF_HOURLY_STEPS}", {"steps": steps})
        in_order = "SELECT user_id, data_type, value, start_date FROM samples ORDER BY start_date"
        database.execute(f"COPY ({in_order}) TO $out (FORMAT json)", {"out": out})
    case _:
        sys.exit(__doc__)

counted = "SELECT *, count(*) OVER (PARTITION BY user_id, data_type, day) AS of_day FROM samples"
for step, columns in STEPS.items():
    table = (
        f"SELECT '{step}' AS step, user_id, data_type, {columns}, {STATISTICS} FROM ({counted}) GROUP BY ALL"
    )
    for (row,) in database.execute(f"SELECT to_json(row) FROM ({table}) AS row").fetchall():
        print(row)

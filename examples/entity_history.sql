-- The columns of EntityHistory("card", "time", label_delay="7D", windows=["1D"]), in DuckDB, for
-- times in whole seconds and no missing cards. In Spark, write unix_seconds for epoch. Spark runs
-- the window "overall" on a single worker, so for a very large table use a fixed fraud rate from
-- before the training rows instead.
SELECT card, time, amount, fraud,
  count(*) OVER earlier AS card_count,
  count(*) OVER recent AS card_count_1D,
  t - max(t) OVER earlier AS card_since_last_time,
  max_by(amount, t) OVER earlier AS card_amount_last,
  coalesce(amount / avg(amount) OVER earlier, 1) AS card_amount_ratio,
  CASE WHEN count(amount) OVER earlier = 0 THEN 1
    ELSE avg(amount) OVER recent / avg(amount) OVER earlier END AS card_amount_ratio_1D,
  max_by(fraud, t) OVER known AS card_last_was_1,
  (count(nullif(fraud, 0)) OVER known + avg(fraud) OVER overall) / (count(fraud) OVER known + 1) AS card_1_rate,
  (count(nullif(fraud, 0)) OVER lately + avg(fraud) OVER overall) / (count(fraud) OVER lately + 1) AS card_1_rate_1D
FROM (SELECT *, epoch(time) AS t FROM payments)
WINDOW earlier AS (PARTITION BY card ORDER BY t RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING),
  recent AS (PARTITION BY card ORDER BY t RANGE BETWEEN 86400 PRECEDING AND 1 PRECEDING),
  known AS (PARTITION BY card ORDER BY t RANGE BETWEEN UNBOUNDED PRECEDING AND 604801 PRECEDING),
  lately AS (PARTITION BY card ORDER BY t RANGE BETWEEN 691200 PRECEDING AND 604801 PRECEDING),
  overall AS (ORDER BY t RANGE BETWEEN UNBOUNDED PRECEDING AND 604801 PRECEDING)

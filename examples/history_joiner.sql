-- The columns of HistoryJoiner(log, "customer", "cutoff", log_time="time", windows=["30D"]), in
-- DuckDB, if no two entries of a customer tie. In Spark, write unix_seconds for epoch.
SELECT c.customer, plan, cutoff, lapses,
  count(time) AS customer_count,
  count(time) FILTER (WHERE time >= since) AS customer_count_30D,
  (epoch(cutoff) - epoch(max(time))) / 86400 AS customer_since_last_cutoff,
  (epoch(cutoff) - epoch(min(time))) / 86400 AS customer_since_first_cutoff,
  coalesce(sum(amount), 0) AS customer_amount_sum,
  coalesce(sum(amount) FILTER (WHERE time >= since), 0) AS customer_amount_sum_30D,
  avg(amount) AS customer_amount_mean,
  avg(amount) FILTER (WHERE time >= since) AS customer_amount_mean_30D,
  max_by(amount, time) AS customer_amount_last,
  count(time) FILTER (WHERE channel = 'shop') AS customer_channel_shop_count,
  count(time) FILTER (WHERE channel = 'web') AS customer_channel_web_count
FROM (SELECT *, cutoff - INTERVAL 720 HOURS AS since FROM customers) AS c
LEFT JOIN log ON log.customer = c.customer AND time < cutoff
GROUP BY c.customer, plan, cutoff, lapses

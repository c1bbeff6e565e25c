"""When to stop: the verdict on an answer, the probe that makes it safe, and forecasts."""

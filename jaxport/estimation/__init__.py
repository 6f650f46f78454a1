"""Returns, calendars, estimators and intervals. Knows pandas, but not files."""

"""A result in sentences and small tables, for the summary and the report alike."""

"""From records to tables, intervals and comparisons."""

"""Commands whose product is an observation: simulate, ingest and filter."""

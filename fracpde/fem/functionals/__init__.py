"""These modules measure a state: norms, distances and records."""

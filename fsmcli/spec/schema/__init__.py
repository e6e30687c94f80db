"""The keys of a spec, as frozen pydantic models."""

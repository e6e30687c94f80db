"""Tools for the developers of fsm. They are not installed."""

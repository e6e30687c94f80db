"""Readers of users' tables and arrays. They take bytes, and refuse what they would have to guess."""

"""Designs whose candidates share noise, so that their information does not add up."""

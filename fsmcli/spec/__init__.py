"""YAML specs and the files that they name, read into frozen, validated objects."""

"""The distributions of one reading, each with its score and its Fisher information."""

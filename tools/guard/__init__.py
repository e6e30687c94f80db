"""The guard of a refactoring: a commit and the working tree must give the same results, by the same work."""

"""What each pair of observation times would tell: the linear algebra of a sweep."""

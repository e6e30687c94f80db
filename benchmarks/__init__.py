"""Speed, as a ratio to a peer in the same run, with a check that the answers agree. Run `make bench`."""

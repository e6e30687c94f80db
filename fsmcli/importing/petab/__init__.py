"""The reader of PEtab problems of versions 1 and 2, and their translation."""

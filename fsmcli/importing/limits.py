"""The largest model that is imported. Each limit is far above real use, and is checked before the work it bounds."""

XML_BYTES = 64 * 2**20

XML_ELEMENTS = 2_000_000
"""The elements of one file, with each instance of a submodel counted as a copy."""

XML_DEPTH = 1000
"""The depth of nested elements. libSBML reads them by recursion."""

OPERAND_CHAIN = 5000
"""The operands of an operation and of those nested in it. libSBML makes a long sum a tree of that depth."""

SUBMODEL_DEPTH = 20

TERMS = 2_000_000
"""The terms of all the formulas, once the model's functions are written out. No more would fit into a spec."""

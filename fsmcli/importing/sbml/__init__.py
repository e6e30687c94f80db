"""The reader of SBML. Only this package uses libSBML."""

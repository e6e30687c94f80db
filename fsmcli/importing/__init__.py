"""`fsm import`: an SBML model or a PEtab problem, translated into a spec and a table."""

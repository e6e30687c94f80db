"""Integrators: the states, tangents and adjoints along one trajectory.

`integrator` says what every integrator offers, `choice` picks one for a model, and `diagnosis` explains a failed
run. Other packages import only these three modules.
"""

"""The compiled integrator for small and medium systems: variable-order Adams and NDF methods in machine code.

`kernel/` holds the method, which knows no model. numba compiles it once for each installation, and `machine_code.py`
loads it without numba. The model's own functions are compiled by LLVM (`equations.py`), and called by their address.
The two sides share only the structures of `layout.py`.
"""
